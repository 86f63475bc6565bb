// The page at /, as HTML.
#include <algorithm>
#include <array>
#include <map>
#include <set>
#include <string>
#include <vector>

#include "protocol/version.h"
#include "proxy/lab/common/amounts.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/lease/leases.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/survey.h"
#include "proxy/lab/parts.h"
#include "proxy/lab/status/escape.h"
#include "proxy/lab/status/report.h"
#include "proxy/lab/status/rows.h"
#include "proxy/lab/status/table.h"
#include "proxy/lab/status/tables.h"

// The assembler builds these files in, each as a C string, so that no step has to generate source.
asm(R"(.pushsection .rodata
.globl adbproxy_page_css, adbproxy_page_js
adbproxy_page_css: .incbin "proxy/lab/status/page.css"; .byte 0
adbproxy_page_js: .incbin "proxy/lab/status/page.js"; .byte 0
.popsection)");
extern "C" const char adbproxy_page_css[];

namespace adbproxy {
namespace {

constexpr size_t kWaitersShown = 50;
constexpr Millis kMinute = 60'000;
constexpr auto kMinutesOffered = std::to_array<Millis>({15, 30, 60, 120, 240, 480, 1440});

std::string section(const Table& table) {
  if (table.rows.empty() && table.when_empty.empty()) return "";
  return fmt::format("<h2>{}</h2><div class=\"card\">{}</div>", table.title, table.html());
}

std::string health_html(const Parts& parts, const Survey& survey) {
  std::string html;
  for (const Cell& line : health_of(parts, survey))
    html += fmt::format(R"(<li class="{}">{}</li>)", line.look(), line.html());
  if (size_t count = survey.waiters.size(); count > 0) {
    html += fmt::format(R"(<li class="busy"><a href="#queue">{} in the queue</a></li>)", count);
  }
  return html;
}

std::string queue_html(const Survey& survey) {
  Table queue = queue_table(survey);
  if (queue.rows.size() > kWaitersShown + 1) {
    std::vector<Cell> rest(queue.heading.size());
    rest.front() = fmt::format("and {} more", queue.rows.size() - kWaitersShown);
    queue.rows.resize(kWaitersShown);
    queue.rows.push_back({rest});
  }
  return section(queue);
}

// Each count is a link to those devices.
std::string counts_html(const Survey& survey) {
  std::map<std::string_view, size_t> counts = count_conditions(survey);
  std::multimap<const Meaning*, std::string_view> by_urgency;
  for (const auto& [condition, count] : counts)
    by_urgency.emplace(meaning_of(condition), condition);
  std::string links;
  for (const auto& [meaning, condition] : by_urgency) {
    links += fmt::format(R"(<li class="{}"><a href="?{}">{} {}</a></li>)", meaning->look,
                         html_text(Form().add("filter", condition).text()), counts.at(condition),
                         html_text(condition));
  }
  return fmt::format("<h2>Devices: {} of {} free</h2><ul>{}</ul>", counts["free"],
                     count_phones(survey, [](const DeviceStatus&) { return true; }), links);
}

std::string length_option(Millis length, bool is_chosen) {
  bool is_hours = length % (60 * kMinute) == 0;
  std::string label =
      is_hours ? fmt::format("{} h", length / (60 * kMinute)) : duration_text(length);
  return fmt::format(R"(<option value="{}"{}>Hold for {}</option>)", (length + 999) / 1000,
                     is_chosen ? " selected" : "", label);
}

// The holder's name, and the lengths that --max-lease allows.
std::string hold_controls(const Leases& leases, const Reader& reader) {
  if (!reader.may_use) return R"(<p class="dim">From this address you may only look.</p>)";
  Millis usual = std::min(60 * kMinute, leases.longest());
  std::set<Millis> lengths;
  for (Millis minutes : kMinutesOffered)
    lengths.insert(std::min(minutes * kMinute, leases.longest()));
  std::string options;
  for (Millis length : lengths) options += length_option(length, length == usual);
  return fmt::format(R"(<input id="name" aria-label="Your name" placeholder="Your name"
 maxlength="50"><select id="length" aria-label="Length of a lease">{}</select>)",
                     options);
}

}  // namespace

// page.js refreshes the elements of the class "live".
std::string page_html(const Parts& parts, const Survey& survey, const Reader& reader) {
  DeviceTables devices = device_tables(parts, survey, reader);
  std::string details;
  for (const Table& table : detail_tables(parts)) details += section(table);
  return fmt::format(
      R"(<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>adbproxy on {host}</title><link rel="icon" href="data:,"><style>{css}</style>
<h1>adbproxy <small>{version} on {host}</small></h1><ul id="health" class="live">{health}</ul>
<div id="own" class="live">{own}</div><div id="counts" class="live">{counts}</div>
<div id="controls" hidden><input id="filter" type="search" aria-label="Filter"
 placeholder="Filter, such as: free pixel sdk=34+">{controls}</div>
<div id="devices" class="live card" tabindex="-1">{devices}</div>
<div id="queue" class="live">{queue}</div><div id="details" class="live">{details}</div>
<footer><a href="status">JSON</a><a href="metrics">Metrics</a><a href="healthz">Health</a></footer>
<aside><p id="age" class="card bad" role="alert" hidden></p>
<p id="paused" class="card dim" hidden></p>
<p id="progress" class="card busy" hidden></p>
<p id="notice" class="card bad" role="alert" hidden><span></span><button>Close</button></p>
<p id="ended" class="card bad" role="alert" hidden><span></span><button>Close</button></p></aside>
<script type="module" src="page.js"></script></html>
)",
      fmt::arg("host", html_text(reader.host)), fmt::arg("css", adbproxy_page_css),
      fmt::arg("version", kProgramVersion), fmt::arg("health", health_html(parts, survey)),
      fmt::arg("own", section(devices.own)), fmt::arg("queue", queue_html(survey)),
      fmt::arg("counts", counts_html(survey)),
      fmt::arg("controls", parts.leases == nullptr ? "" : hold_controls(*parts.leases, reader)),
      fmt::arg("devices", devices.others.html()), fmt::arg("details", details));
}

}  // namespace adbproxy
