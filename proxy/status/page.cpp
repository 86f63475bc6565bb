// What people read: the page at /, as HTML and as plain text, and the table of `adbproxy devices`.

#include <algorithm>
#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/form.h"
#include "protocol/text.h"
#include "protocol/version.h"
#include "proxy/gate/client.h"
#include "proxy/gate/gate.h"
#include "proxy/gate/trace.h"
#include "proxy/lease/machine.h"
#include "proxy/lease/survey.h"
#include "proxy/loop/loop.h"
#include "proxy/rules/core.h"
#include "proxy/rules/registry.h"
#include "proxy/status/report.h"
#include "proxy/upstream/devices.h"
#include "proxy/upstream/upstream.h"

// The assembler builds these files in, each as a C string, so that no step has to generate source.
asm(R"(.pushsection .rodata
.globl adbproxy_page_css, adbproxy_page_js
adbproxy_page_css: .incbin "proxy/status/page.css"; .byte 0
adbproxy_page_js: .incbin "proxy/status/page.js"; .byte 0
.popsection)");
extern "C" const char adbproxy_page_css[];

namespace adbproxy {
namespace {

constexpr size_t kWidestColumn = 48;
constexpr size_t kWaitersShown = 10;  // on the page, where the devices come after them

// Its words come from clients and devices, and stay text whatever is in them.
struct Cell {
  Cell(std::string_view words = {}, std::string_view css_class = {})
      : text(printable(words)), html(html_text(words)), look(css_class) {}
  Cell(const std::string& words) : Cell(words, {}) {}
  // On the page it gets a small line of its own.
  Cell& note(std::string_view words) {
    if (words.empty()) return *this;
    append_item(text, ", ", printable(words));
    html += fmt::format(" <small>{}</small>", html_text(words));
    return *this;
  }

  std::string text;
  std::string html;
  std::string_view look;
};

// Each table is described once, for HTML and for plain text.
struct Table {
  std::string_view title;
  std::string_view when_empty;
  std::vector<std::string_view> heading;
  std::vector<std::vector<Cell>> rows{};
};

// A column that is empty in all rows is left out, such as the lab's name where there is only one.
std::vector<size_t> columns_in_use(const Table& table, std::string Cell::*content) {
  std::vector<size_t> columns;
  for (size_t i = 0; i < table.heading.size(); i++) {
    auto is_filled = [&](const std::vector<Cell>& row) { return !(row[i].*content).empty(); };
    if (std::ranges::any_of(table.rows, is_filled)) columns.push_back(i);
  }
  return columns;
}

std::string html_of(const Table& table) {
  if (table.rows.empty()) return fmt::format("<p>{}</p>", table.when_empty);
  std::vector<size_t> columns = columns_in_use(table, &Cell::html);
  std::string html = "<table><thead><tr>";
  for (size_t i : columns) html += fmt::format("<th>{}</th>", table.heading[i]);
  html += "</tr></thead><tbody>\n";
  for (const auto& row : table.rows) {
    html += "<tr>";
    for (size_t i : columns) {
      html += fmt::format(R"(<td data-label="{}" class="{}">{}</td>)", table.heading[i],
                          row[i].look, row[i].html);
    }
    html += "</tr>\n";
  }
  return html + "</tbody></table>";
}

std::string text_of(const Table& table) {
  std::string text = table.title.empty() ? "" : fmt::format("\n{}\n", table.title);
  if (table.rows.empty()) return fmt::format("{}  {}\n", text, table.when_empty);
  std::vector<std::string> lines(table.rows.size() + 1);
  for (size_t i : columns_in_use(table, &Cell::text)) {
    size_t width = table.heading[i].size();
    for (const auto& row : table.rows) width = std::clamp(row[i].text.size(), width, kWidestColumn);
    lines[0] += fmt::format("  {:{}}", table.heading[i], width);
    for (size_t n = 0; n < table.rows.size(); n++)
      lines[n + 1] += fmt::format("  {:{}}", table.rows[n][i].text, width);
  }
  for (const auto& line : lines) text += line.substr(0, line.find_last_not_of(' ') + 1) + '\n';
  return text;
}

std::string size_text(uint64_t bytes) {
  if (bytes < 1024) return fmt::format("{} B", bytes);
  std::string_view units = "KMGT";
  double value = static_cast<double>(bytes) / 1024;
  for (; value >= 1024 && units.size() > 1; units.remove_prefix(1)) value /= 1024;
  return fmt::format("{:.1f} {}iB", value, units.front());
}

std::string age_of(const Form& row, std::string_view key) {
  return duration_text(wall_ms() - std::clamp<int64_t>(row.number(key), 0, wall_ms()));
}

int64_t time_left(const Form& row) {
  return std::max(row.number("expires"), wall_ms()) - wall_ms();
}

Cell state_cell(const Form& row) {
  std::string status = row.get("status");
  if (status == "free") return {status, "good"};
  bool is_bad = status.empty() || list_has("set aside,out of service", status);
  if (row.get("state") != "device") append_item(status, ", ", row.get("state"));
  return {status, is_bad ? "bad" : "busy"};
}

std::string notes_of(const Form& row) {
  std::string notes = row.get("labels");
  std::ranges::replace(notes, ',', ' ');
  if (!row.get("comment").empty()) append_item(notes, " ", '(' + row.get("comment") + ')');
  if (!row.get("same_as").empty()) append_item(notes, "; ", "same as " + row.get("same_as"));
  return notes;
}

Cell holder_cell(const Form& row) {
  if (!row.get("problem").empty()) return {row.get("problem"), "bad"};
  std::string end = row.number("expires") == 0 ? "" : "ends in " + duration_text(time_left(row));
  if (!row.get("holder").empty())
    return Cell(row.get("holder") + " for " + age_of(row, "since"), "busy").note(end);
  if (row.get("last_user").empty()) return {};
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

Cell button_cell(const Form& row, const Core& core, const Reader& reader) {
  Cell cell("", "action");
  if (core.leases == nullptr) return cell;
  auto add = [&](std::string_view label, std::string_view action, std::string_view subject) {
    cell.html += fmt::format(R"(<button data-{}="{}" data-left="{}">{}</button>)", action,
                             html_text(subject), time_left(row) / 1000, label);
  };
  const Lease* lease = core.leases->find(row.get("lease"));
  bool is_own = lease != nullptr && lease->holder == Client{reader.address};
  if (row.get("status") == "free") add("Hold 1 h", "hold", row.get("serial"));
  if (is_own) add("Add 1 h", "extend", lease->id);
  if (is_own || (lease != nullptr && reader.is_admin)) add("Release", "release", lease->id);
  return cell;
}

Table devices_table(const Core& core, const Survey& survey, const Reader& reader) {
  Table table{"Devices",
              core.fleet.outage() ? "No device can be seen while the upstream is down."
                                  : "No device is attached.",
              {"Device", "Lab", "Model", "Android", "State", "Who", "Device port", ""}};
  std::multimap<std::string, PortState> ports;  // two devices can have one serial
  for (const DevicePtr& device : core.fleet.list()) {
    if (core.fleet.check({reader.address}, *device))
      ports.emplace(device->serial, core.port_of(device));
  }
  for (const Form& row : survey.devices) {
    auto port = ports.extract(row.get("serial"));
    std::string android = row.get("android");
    if (!row.get("sdk").empty()) append_item(android, " ", fmt::format("(SDK {})", row.get("sdk")));
    table.rows.push_back({Cell(row.get("serial"), "name").note(notes_of(row)), row.get("lab"),
                          row.get("model"), android, state_cell(row), holder_cell(row),
                          port_cell(port ? port.mapped() : PortState{}, reader.host),
                          button_cell(row, core, reader)});
  }
  return table;
}

// It is shown only while someone waits.
Table queue_table(const Survey& survey) {
  Table table{"Queue", "", {"Job", "Lab", "Devices", "Wants", "Waiting for"}};
  for (const Form& row : survey.waiters) {
    table.rows.push_back(
        {row.get("holder"), row.get("lab"), row.get("n"), row.get("want"), age_of(row, "since")});
  }
  return table;
}

std::vector<Table> detail_tables(const Core& core) {
  const Gate& gate = core.gate;
  Table streams{
      "Open streams", "There are none right now.", {"Client", "Device", "Streams", "In", "Out"}};
  for (const auto& [use, traffic] : gate.uses()) {
    if (use.serial.empty()) continue;
    streams.rows.push_back({use.client.text(), Cell(use.serial, "name"),
                            std::to_string(traffic.streams), size_text(traffic.bytes[kFromClient]),
                            size_text(traffic.bytes[kToClient])});
  }
  Table rules{"Forwards and reverses",
              "There are none.",
              {"Kind", "Client", "Device", "Client's socket", "Device's socket"}};
  for (Rule::Kind kind : {Rule::Kind::forward, Rule::Kind::reverse}) {
    for (const RulePtr& rule : core.rules.select(kind)) {
      // Each proxy on the way adds its rule's number.
      std::string local(rule->owner->link.empty() ? rule->local() : cut(rule->local(), '#').first);
      rules.rows.push_back({Cell(rule->kind_name(), ""), rule->owner->text(),
                            Cell(rule->device->serial, "name"), Cell(local, "name"),
                            Cell(rule->remote(), "name")});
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
      {"up " + duration_text(static_cast<int64_t>(now_ms() - core.started)),
       fmt::format("{} of {}", gate.connections().used(), gate.connections().total()),
       std::to_string(gate.admitted()), size_text(gate.traffic().bytes[kFromClient]),
       size_text(gate.traffic().bytes[kToClient]), refusals.empty() ? "none" : refusals});
  return {streams, rules, totals};
}

// The lines under the title.
std::vector<Cell> health_of(const Core& core) {
  std::vector<Cell> lines;
  for (const Upstream& upstream : core.fleet.upstreams()) {
    std::string name = upstream.lab().empty() ? "The upstream " + upstream.name() : upstream.lab();
    const auto& outage = upstream.outage();
    lines.push_back(outage ? Cell(name + " is down: " + outage->text, "bad")
                           : Cell(name + " is up", "good"));
  }
  if (core.leases != nullptr && !core.leases->save_problem().empty())
    lines.emplace_back("Leases may not survive a crash: " + core.leases->save_problem(), "bad");
  return lines;
}

std::string section(const Table& table) {
  return fmt::format("<h2>{}</h2><div class=\"card\">{}</div>\n", table.title, html_of(table));
}

}  // namespace

std::string page_html(const Core& core, const Survey& survey, const Reader& reader) {
  std::string top = "<ul>";
  for (const Cell& line : health_of(core))
    top += fmt::format(R"(<li class="{}">{}</li>)", line.look, line.html);
  top += "</ul>";
  Table queue = queue_table(survey);
  if (queue.rows.size() > kWaitersShown + 1) {
    queue.rows.resize(kWaitersShown);
    queue.rows.emplace_back(queue.heading.size()).front() =
        fmt::format("and {} more", survey.waiters.size() - kWaitersShown);
  }
  if (!queue.rows.empty()) top += section(queue);
  // A phone with several serials counts once, and is free if it is so under any of them.
  std::set<std::string> phones;
  std::set<std::string> free;
  for (const Form& row : survey.devices) {
    std::string phone = row.get("same_as").empty() ? std::to_string(phones.size())
                                                   : row.get("lab") + '/' + row.get("phone");
    phones.insert(phone);
    if (row.get("status") == "free") free.insert(phone);
  }
  top += fmt::format("<h2>Devices: {} of {} free</h2>", free.size(), phones.size());
  std::string rest;
  for (const Table& table : detail_tables(core)) rest += section(table);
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
                     html_text(reader.host), adbproxy_page_css, kProgramVersion, top,
                     core.leases == nullptr ? " hidden" : "",
                     html_of(devices_table(core, survey, reader)), rest);
}

std::string page_text(const Core& core, const Survey& survey, const Reader& reader) {
  std::string text = fmt::format("adbproxy {}\n", kProgramVersion);
  for (const Cell& line : health_of(core)) text += line.text + '\n';
  if (!survey.waiters.empty()) text += text_of(queue_table(survey));
  text += text_of(devices_table(core, survey, reader));
  for (const Table& table : detail_tables(core)) text += text_of(table);
  return text;
}

std::string devices_text(const Survey& survey) {
  Table devices{"",
                "There are no devices.",
                {"Serial", "Lab", "Model", "SDK", "ABI", "State", "Who", "Notes"}};
  for (const Form& row : survey.devices) {
    devices.rows.push_back({row.get("serial"), row.get("lab"), row.get("model"), row.get("sdk"),
                            row.get("abi"), state_cell(row), holder_cell(row), notes_of(row)});
  }
  return text_of(devices) + (survey.waiters.empty() ? "" : text_of(queue_table(survey)));
}

}  // namespace adbproxy
