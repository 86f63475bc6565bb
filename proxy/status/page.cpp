// The page at /, as HTML and as plain text. Both show the same tables.
#include <algorithm>

#include "protocol/escape.h"
#include "proxy/status/report.h"

namespace adbproxy {
namespace {

constexpr std::string_view kStyle = R"(
:root{color-scheme:light dark;--page:#f5f6f8;--card:#fff;--ink:#1b2230;--dim:#667085;--line:#e3e6ec;
--good:#13794a;--bad:#c0362c}
@media(prefers-color-scheme:dark){:root{--page:#12151b;--card:#1b2029;--ink:#e6e9ef;--dim:#97a0b0;
--line:#2c333f;--good:#54cf94;--bad:#ff8a80}}
body{background:var(--page);color:var(--ink);font:15px/1.45 system-ui,sans-serif;max-width:68rem;
margin:2rem auto;padding:0 1rem}
h1{font-size:1.5rem;margin:0}h1 small{font-size:.9rem;font-weight:400;color:var(--dim)}
h2{font-size:1rem;margin:1.6rem 0 .5rem}
header p{margin:.3rem 0 0;overflow-wrap:anywhere}
section div{background:var(--card);border:1px solid var(--line);border-radius:8px;overflow-x:auto}
section p{margin:.7rem .9rem;color:var(--dim)}
table{border-collapse:collapse;width:100%}
th,td{text-align:left;padding:.5rem .9rem;max-width:22rem;overflow-wrap:break-word}
th{font-size:.8rem;font-weight:600;color:var(--dim);white-space:nowrap}
td{border-top:1px solid var(--line);font:13.5px/1.45 ui-monospace,monospace}
.good{color:var(--good)}.bad{color:var(--bad)}.copy{user-select:all}
footer{margin-top:1.6rem}a{color:var(--dim);margin-right:1rem}
)";

struct Cell {
  Cell(std::string words, std::string_view css_class = {})
      : text(std::move(words)), look(css_class) {}
  std::string text;
  std::string_view look;
};

struct Table {
  std::string_view title;
  std::string_view when_empty;
  std::vector<std::vector<Cell>> rows;  // the first is the heading
};

std::vector<Cell> heading(std::initializer_list<const char*> names) {
  std::vector<Cell> cells;
  for (const char* name : names) cells.emplace_back(name);
  return cells;
}

std::string size_text(uint64_t bytes) {
  constexpr std::array units = {"KiB", "MiB", "GiB", "TiB"};
  if (bytes < 1024) return fmt::format("{} B", bytes);
  double value = static_cast<double>(bytes) / 1024;
  size_t unit = 0;
  for (; value >= 1024 && unit + 1 < units.size(); unit++) value /= 1024;
  return fmt::format("{:.1f} {}", value, units[unit]);
}

Cell port_cell(const PortState& port, std::string_view host) {
  if (!port.address)
    return {port.problem.empty() ? "-" : port.problem, port.problem.empty() ? "" : "bad"};
  std::string line = port.address->ip().is_wildcard()
                         ? fmt::format("adb connect {}:{}", host, port.address->port())
                         : "adb connect " + port.address->text();
  if (port.problem.empty()) return {line, "copy"};
  return {fmt::format("{} ({})", line, port.problem), "bad"};
}

std::vector<Table> tables_of(const Report& report, std::string_view host) {
  Table devices{
      "Devices", "No device is attached.", {heading({"Serial", "State", "Model", "Device port"})}};
  for (const auto& [device, port] : report.devices) {
    devices.rows.push_back({device->serial, Cell(device->state, device->online() ? "good" : "bad"),
                            device->model, port_cell(port, host)});
  }
  Table clients{"Clients",
                "Nobody is using a device.",
                {heading({"Client", "Device", "Streams", "In", "Out"})}};
  for (const auto& [use, traffic] : report.gate.uses()) {
    clients.rows.push_back({use.client.text(), use.serial.empty() ? "(adb server)" : use.serial,
                            std::to_string(traffic.streams), size_text(traffic.bytes[kFromClient]),
                            size_text(traffic.bytes[kToClient])});
  }
  Table rules{"Forwards and reverses",
              "There are none.",
              {heading({"Kind", "Client", "Device", "Client's socket", "Device's socket"})}};
  for (const auto* list : {&report.forwards, &report.reverses}) {
    for (const Rule* rule : *list) {
      rules.rows.push_back({std::string(rule->kind_name()), rule->owner->text(),
                            rule->device->serial, rule->local(), rule->remote()});
    }
  }
  const Gate& gate = report.gate;
  Table traffic{
      "Traffic", "", {heading({"Connections", "Streams", "Connections since start", "In", "Out"})}};
  traffic.rows.push_back(
      {fmt::format("{} of {}", gate.connections().used(), gate.connections().total()),
       std::to_string(gate.traffic().streams), std::to_string(gate.admitted()),
       size_text(gate.traffic().bytes[kFromClient]), size_text(gate.traffic().bytes[kToClient])});
  return {devices, clients, rules, traffic};
}

std::string upstream_line(const Fleet& fleet) {
  std::string text;
  for (const Upstream& upstream : fleet.upstreams()) {
    text += upstream.outage() ? fmt::format("The upstream {} is down: {}. ", upstream.name(),
                                            upstream.outage()->text)
                              : fmt::format("The upstream {} is up{}. ", upstream.name(),
                                            upstream.link() ? ", linked to its adbproxy" : "");
  }
  return text;
}

std::string html_table(const Table& table) {
  if (table.rows.size() == 1) return fmt::format("<p>{}</p>", table.when_empty);
  std::string html = "<table>\n";
  for (const auto& row : table.rows) {
    html += "<tr>";
    for (const Cell& cell : row) {
      html += fmt::format("<{0} class=\"{1}\">{2}</{0}>", &row == table.rows.data() ? "th" : "td",
                          cell.look, html_text(cell.text));
    }
    html += "</tr>\n";
  }
  return html + "</table>";
}

std::string plain_table(const Table& table) {
  constexpr size_t kWidestColumn = 48;
  if (table.rows.size() == 1) return fmt::format("  {}\n", table.when_empty);
  std::vector<size_t> widths(table.rows[0].size());
  for (const auto& row : table.rows) {
    for (size_t i = 0; i < row.size(); i++) {
      widths[i] = std::clamp(printable(row[i].text).size(), widths[i], kWidestColumn);
    }
  }
  std::string text;
  for (const auto& row : table.rows) {
    for (size_t i = 0; i < row.size(); i++) {
      text += fmt::format("  {:{}}", printable(row[i].text), i + 1 < row.size() ? widths[i] : 1);
    }
    text += '\n';
  }
  return text;
}

}  // namespace

std::string to_plain_text(const Survey& survey) {
  auto ago = [](const Form& row) { return duration_text(wall_ms() - row.number("since")); };
  Table devices{"",
                "There are no devices.",
                {heading({"SERIAL", "LAB", "MODEL", "SDK", "ABI", "STATE", "HOLDER"})}};
  for (const Form& row : survey.devices) {
    std::string holder =
        row.get("holder").empty() ? row.get("problem") : row.get("holder") + " for " + ago(row);
    devices.rows.push_back({row.get("serial"), row.get("lab"), row.get("model"), row.get("sdk"),
                            row.get("abi"), row.get(row.get("status").empty() ? "state" : "status"),
                            holder});
  }
  Table queue{"", "", {heading({"WAITING", "LAB", "DEVICES", "WANT", "FOR"})}};
  for (const Form& row : survey.waiters)
    queue.rows.push_back(
        {row.get("holder"), row.get("lab"), row.get("n"), row.get("want"), ago(row)});
  return plain_table(devices) + (survey.waiters.empty() ? "" : '\n' + plain_table(queue));
}

std::string to_html(const Report& report, std::string_view host) {
  std::string html = fmt::format(
      R"(<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>adbproxy on {0}</title><link rel="icon" href="data:,"><style>{1}</style>
<header><h1>adbproxy <small>{2} on {0}</small></h1><p class="{3}">&#9679; {4}</p></header>
)",
      html_text(host), kStyle, kProgramVersion, report.fleet.outage() ? "bad" : "good",
      html_text(upstream_line(report.fleet)));
  for (const Table& table : tables_of(report, host)) {
    html += fmt::format("<section><h2>{}</h2><div>{}</div></section>\n", table.title,
                        html_table(table));
  }
  return html + R"(<footer><a href="status">JSON</a><a href="metrics">Metrics</a>)"
                R"(<a href="healthz">Health</a></footer></html>)"
                "\n";
}

std::string to_plain_text(const Report& report, std::string_view host) {
  std::string text =
      fmt::format("adbproxy {}\n{}\n", kProgramVersion, printable(upstream_line(report.fleet)));
  for (const Table& table : tables_of(report, host)) {
    text += fmt::format("\n{}\n{}", table.title, plain_table(table));
  }
  return text;
}

}  // namespace adbproxy
