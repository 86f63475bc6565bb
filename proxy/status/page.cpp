// What people read: the page at /, as HTML and as plain text, and the table of `adbproxy devices`.
#include <algorithm>

#include "protocol/escape.h"
#include "proxy/status/page_assets.h"
#include "proxy/status/report.h"
#include "proxy/status/table.h"

namespace adbproxy {
namespace {

std::string size_text(uint64_t bytes) {
  constexpr std::array units = {"KiB", "MiB", "GiB", "TiB"};
  if (bytes < 1024) return fmt::format("{} B", bytes);
  double value = static_cast<double>(bytes) / 1024;
  size_t unit = 0;
  for (; value >= 1024 && unit + 1 < units.size(); unit++) value /= 1024;
  return fmt::format("{:.1f} {}", value, units[unit]);
}

std::string age_of(const Form& row, std::string_view key) {
  return duration_text(wall_ms() - std::clamp<int64_t>(row.number(key), 0, wall_ms()));
}

Cell state_cell(const Form& row) {
  std::string status = row.get("status");
  if (status == "free") return {status, "good"};
  if (status.empty()) return {row.get("state"), "bad"};
  if (row.get("state") != "device") status += ", " + row.get("state");
  return {status, status.starts_with("set aside") ? "bad" : "busy"};
}

Cell holder_cell(const Form& row) {
  if (!row.get("problem").empty()) return {row.get("problem"), "bad"};
  if (!row.get("holder").empty())
    return {fmt::format("{} for {}", row.get("holder"), age_of(row, "since")), "busy"};
  if (row.get("last_user").empty()) return {""};
  return {fmt::format("last used by {}, {} ago", row.get("last_user"), age_of(row, "last_used")),
          "dim"};
}

Cell port_cell(const PortState& port, std::string_view host) {
  if (!port.address) return {port.problem, "bad"};
  std::string line = port.address->ip().is_wildcard()
                         ? fmt::format("adb connect {}:{}", host, port.address->port())
                         : "adb connect " + port.address->text();
  if (port.problem.empty()) return {line, "copy"};
  return {fmt::format("{} ({})", line, port.problem), "bad"};
}

Cell button_cell(const Form& row, const Report& report, const Reader& reader) {
  Cell cell("", "action");
  if (report.leases == nullptr) return cell;
  const Lease* lease = report.leases->find(row.get("lease"));
  if (row.get("status") == "free") {
    cell.html =
        fmt::format(R"(<button data-hold="{}">Hold 1 h</button>)", html_text(row.get("serial")));
  } else if (lease != nullptr && (reader.is_admin || lease->holder == Client{reader.address})) {
    cell.html = fmt::format(R"(<button data-release="{}">Release</button>)", html_text(lease->id));
  }
  return cell;
}

Table devices_table(const Report& report, const Survey& survey, const Reader& reader) {
  Table table{"Devices",
              report.fleet.outage() ? "No device can be seen while the upstream is down."
                                    : "No device is attached.",
              {"Device", "Lab", "Model", "Android", "State", "Who", "Device port", ""}};
  std::multimap<std::string, PortState> ports;
  for (const auto& [device, port] : report.devices) ports.emplace(device->serial, port);
  for (const Form& row : survey.devices) {
    auto port = ports.extract(row.get("serial"));
    std::string android = row.get("android");
    if (!row.get("sdk").empty()) append_item(android, " ", fmt::format("(SDK {})", row.get("sdk")));
    table.rows.push_back({{row.get("serial"), "name"},
                          row.get("lab"),
                          row.get("model"),
                          android,
                          state_cell(row),
                          holder_cell(row),
                          port_cell(port ? port.mapped() : PortState{}, reader.host),
                          button_cell(row, report, reader)});
  }
  return table;
}

Table queue_table(const Survey& survey) {
  Table table{"Queue", "Nobody is waiting.", {"Job", "Lab", "Devices", "Wants", "Waiting for"}};
  for (const Form& row : survey.waiters) {
    table.rows.push_back(
        {row.get("holder"), row.get("lab"), row.get("n"), row.get("want"), age_of(row, "since")});
  }
  return table;
}

std::vector<Table> detail_tables(const Report& report) {
  const Gate& gate = report.gate;
  Table streams{
      "Open streams", "There are none right now.", {"Client", "Device", "Streams", "In", "Out"}};
  for (const auto& [use, traffic] : gate.uses()) {
    if (use.serial.empty()) continue;
    streams.rows.push_back({use.client.text(),
                            {use.serial, "name"},
                            std::to_string(traffic.streams),
                            size_text(traffic.bytes[kFromClient]),
                            size_text(traffic.bytes[kToClient])});
  }
  Table rules{"Forwards and reverses",
              "There are none.",
              {"Kind", "Client", "Device", "Client's socket", "Device's socket"}};
  for (const auto* list : {&report.forwards, &report.reverses}) {
    for (const RulePtr& rule : *list) {
      // Each proxy on the way adds its rule's number.
      std::string local(rule->owner->link.empty() ? rule->local() : cut(rule->local(), '#').first);
      rules.rows.push_back({std::string(rule->kind_name()),
                            rule->owner->text(),
                            {rule->device->serial, "name"},
                            {local, "name"},
                            {rule->remote(), "name"}});
    }
  }
  std::string refusals;
  for (size_t i = 0; i < kRefusalNames.size(); i++) {
    if (gate.refusals()[i] > 0)
      append_item(refusals, ", ", fmt::format("{} {}", gate.refusals()[i], kRefusalNames[i]));
  }
  Table totals{
      "Since the start", "", {"Uptime", "Open now", "Connections", "In", "Out", "Refusals"}};
  totals.rows.push_back(
      {"up " + duration_text(static_cast<int64_t>(now_ms() - report.started)),
       fmt::format("{} of {}", gate.connections().used(), gate.connections().total()),
       std::to_string(gate.admitted()), size_text(gate.traffic().bytes[kFromClient]),
       size_text(gate.traffic().bytes[kToClient]), refusals.empty() ? "none" : refusals});
  return {streams, rules, totals};
}

std::string health_of(const Upstream& upstream) {
  std::string name = upstream.lab().empty() ? "The upstream " + upstream.name() : upstream.lab();
  if (upstream.outage()) return fmt::format("{} is down: {}", name, upstream.outage()->text);
  return name + " is up";
}

std::string section(const Table& table) {
  return fmt::format("<h2>{}</h2><div class=\"card\">{}</div>\n", table.title, table.html());
}

}  // namespace

std::string to_html(const Report& report, const Survey& survey, const Reader& reader) {
  constexpr size_t kWaitersShown = 10;
  std::string top = "<ul>";
  for (const Upstream& upstream : report.fleet.upstreams()) {
    top += fmt::format(R"(<li class="{}">{}</li>)", upstream.outage() ? "bad" : "good",
                       html_text(health_of(upstream)));
  }
  top += "</ul>";
  if (Table queue = queue_table(survey); !queue.rows.empty()) {
    if (queue.rows.size() > kWaitersShown + 1) {
      queue.rows.resize(kWaitersShown, {});
      queue.rows.push_back({fmt::format("and {} more", survey.waiters.size() - kWaitersShown),
                            {""},
                            {""},
                            {""},
                            {""}});
    }
    top += section(queue);
  }
  auto free =
      std::ranges::count(survey.devices, "free", [](const Form& row) { return row.get("status"); });
  top += survey.devices.empty()
             ? "<h2>Devices</h2>"
             : fmt::format("<h2>Devices: {} of {} free</h2>", free, survey.devices.size());
  std::string rest;
  for (const Table& table : detail_tables(report)) rest += section(table);
  return fmt::format(R"(<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>adbproxy on {0}</title><link rel="icon" href="data:,"><style>{1}</style>
<h1>adbproxy <small>{2} on {0}</small></h1><div id="top">{3}</div>
<div id="controls" hidden><input id="filter" type="search" aria-label="Filter"
 placeholder="Filter, such as: free pixel"><input id="name" aria-label="Your name"
 placeholder="Your name" maxlength="50"{4}></div><p id="notice" class="card" role="alert" hidden></p>
<div id="devices" class="card">{5}</div><div id="rest">{6}</div>
<footer><a href="status">JSON</a><a href="metrics">Metrics</a><a href="healthz">Health</a></footer>
<script type="module" src="page.js"></script></html>
)",
                     html_text(reader.host), kPageStyle, kProgramVersion, top,
                     report.leases == nullptr ? " hidden" : "",
                     devices_table(report, survey, reader).html(), rest);
}

std::string to_plain_text(const Report& report, const Survey& survey, const Reader& reader) {
  std::string text = fmt::format("adbproxy {}\n", kProgramVersion);
  for (const Upstream& upstream : report.fleet.upstreams())
    text += printable(health_of(upstream)) + '\n';
  std::vector<Table> tables = detail_tables(report);
  tables.insert(tables.begin(), devices_table(report, survey, reader));
  if (!survey.waiters.empty()) tables.insert(tables.begin(), queue_table(survey));
  for (const Table& table : tables)
    text += fmt::format("\n{}\n{}", table.title, table.plain_text());
  return text;
}

std::string to_plain_text(const Survey& survey) {
  Table devices{
      "", "There are no devices.", {"Serial", "Lab", "Model", "SDK", "ABI", "State", "Who"}};
  for (const Form& row : survey.devices) {
    devices.rows.push_back({row.get("serial"), row.get("lab"), row.get("model"), row.get("sdk"),
                            row.get("abi"), state_cell(row), holder_cell(row)});
  }
  return devices.plain_text() +
         (survey.waiters.empty() ? "" : "\nQueue\n" + queue_table(survey).plain_text());
}

}  // namespace adbproxy
