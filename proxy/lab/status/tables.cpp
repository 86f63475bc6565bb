#include "proxy/lab/status/tables.h"

#include <algorithm>
#include <cstdint>
#include <map>
#include <string>
#include <string_view>

#include "protocol/text.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/common/amounts.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/status/rows.h"

namespace adbproxy {
namespace {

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

Cell state_cell(const Form& row) {
  std::string words = condition_of(row);
  std::string_view look = meaning_of(words)->look;
  std::string state = row.get("state");
  if (state != "device" && state != words && !state.empty()) words += ", " + state;
  return {words, look};
}

std::string notes_of(const Form& row) {
  std::string notes = row.get("labels");
  std::ranges::replace(notes, ',', ' ');
  if (!row.get("comment").empty()) append_item(notes, " ", '(' + row.get("comment") + ')');
  if (!row.get("same_as").empty()) append_item(notes, "; ", "same as " + row.get("same_as"));
  return notes;
}

// Who has the device, or what is wrong with it.
Cell holder_cell(const Form& row) {
  if (row.get("status") == "missing")
    return Cell("gone for " + age_of(row, "since"), "bad").clock("since", row.number("since"));
  if (!row.get("problem").empty()) return {row.get("problem"), "bad"};
  if (!row.get("holder").empty()) {
    Cell cell(row.get("holder"), "busy");
    if (row.number("since") != 0)
      cell = {row.get("holder") + " for " + age_of(row, "since"), "busy"};
    int64_t end = row.number("expires");
    if (end > 0) cell.note("ends in " + duration_text(end - wall_ms())).clock("at", end);
    return cell;
  }
  if (row.get("last_user").empty()) return {};
  return {fmt::format("last used by {}, {} ago", row.get("last_user"), age_of(row, "last_used")),
          "dim"};
}

// People paste this into any shell, so a serial that would need quotes gives way to the id.
std::string adb_line(const Device& device, const Reader& reader) {
  constexpr std::string_view kTame = "abcdefghijklmnopqrstuvwxyz0123456789.-_:";
  bool is_tame = lowercase(device.serial).find_first_not_of(kTame) == npos;
  std::string choice = is_tame ? "-s " + device.serial : fmt::format("-t {}", device.id);
  return fmt::format("adb -H {} -P {} {} shell", reader.host, reader.port, choice);
}

// How the reader reaches a device. Only its holder is offered the way without a device port.
Cell commands_cell(const Parts& parts, const DevicePtr& device, const Reader& reader, bool is_own) {
  if (!device) return {};
  PortState port = parts.port_of(device);
  Cell cell("", port.problem.empty() ? "commands" : "bad");
  if (port.address) {
    bool is_anywhere = port.address->ip().is_wildcard();
    cell.command(is_anywhere ? fmt::format("adb connect {}:{}", reader.host, port.address->port())
                             : "adb connect " + port.address->text());
  }
  if (is_own) cell.command(adb_line(*device, reader));
  return cell.note(port.problem);
}

const Lease* lease_on(const Parts& parts, const Form& row) {
  return parts.leases == nullptr ? nullptr : parts.leases->find(row.get("lease"));
}

bool is_readers(const Lease* lease, const Reader& reader) {
  return lease != nullptr && lease->holder == Client{reader.address};
}

bool is_at_limit(const Parts& parts, const Lease& lease) {
  return lease.expires >=
         std::min(lease.lab_ends_at, later(*lease.granted, parts.leases->longest()));
}

Cell buttons_cell(const Parts& parts, const Form& row, const Reader& reader) {
  Cell cell("", "action");
  std::string serial = row.get("serial");
  const Lease* lease = lease_on(parts, row);
  if (is_readers(lease, reader)) {
    if (!is_at_limit(parts, *lease)) cell.button("Add 1 h", "extend", lease->id);
    cell.button("Release", "release", lease->id);
  } else if (lease != nullptr && reader.is_admin) {
    cell.button("Release", "release", lease->id,
                fmt::format("Take {} from {}? What runs on it now will be cut off.", serial,
                            row.get("holder")));
  } else if (parts.leases != nullptr && row.get("status") == "free") {
    // In a want, these signs would name other devices too.
    if (serial.find_first_of(",*") == npos) cell.button("Hold", "hold", serial);
  }
  return cell;
}

// `device` is null unless the reader may use it.
Table::Row device_row(const Parts& parts, const Form& row, const DevicePtr& device,
                      const Reader& reader) {
  const Lease* lease = lease_on(parts, row);
  bool is_own = is_readers(lease, reader);
  std::string android = row.get("android");
  if (!row.get("sdk").empty()) append_item(android, " ", fmt::format("(SDK {})", row.get("sdk")));
  Cell holder = holder_cell(row);
  if (is_own && is_at_limit(parts, *lease)) holder.note("the lab allows no longer");
  holder.note(meaning_of(condition_of(row))->advice);
  return {{Cell(row.get("serial"), "name").note(notes_of(row)), row.get("lab"),
           Cell(row.get("usb"), "name"), row.get("model"), android, state_cell(row), holder,
           commands_cell(parts, device, reader, is_own), buttons_cell(parts, row, reader)},
          row.get("serial")};
}

// The others keep adb's order, so that a row stays in its place when someone takes its device.
std::vector<const Form*> trouble_first(const Survey& survey) {
  std::vector<const Form*> rows = all_rows(survey);
  std::ranges::stable_sort(rows, {}, [](const Form* row) {
    const Meaning* meaning = meaning_of(condition_of(*row));
    return meaning->is_trouble() ? meaning : meaning_of("free");
  });
  return rows;
}

std::string why_empty(const Parts& parts, const Survey& survey, const Reader& reader) {
  if (!reader.filter) return "The filter is wrong: " + reader.filter.error().text;
  if (parts.fleet.outage()) return "No device can be seen while the upstream is down.";
  if (all_rows(survey).empty()) return "No device is attached.";
  return "No other device matches. Words must be whole, or have a star, as in pix*.";
}

}  // namespace

std::vector<Cell> health_of(const Parts& parts, const Survey& survey) {
  std::vector<Cell> lines;
  for (const LabUpstream& upstream : parts.fleet.upstreams()) {
    std::string name = upstream.lab().empty() ? "The upstream " + upstream.name() : upstream.lab();
    const auto& outage = upstream.outage();
    if (outage) {
      lines.emplace_back(name + " is down: " + outage->text, "bad");
    } else if (std::ranges::count(survey.silent_labs, upstream.name()) > 0) {
      lines.emplace_back(name + " does not answer, so its rows may be wrong", "bad");
    } else {
      lines.emplace_back(name + " is up", "good");
    }
  }
  if (parts.leases != nullptr && !parts.leases->save_problem().empty())
    lines.emplace_back("Leases may not survive a crash: " + parts.leases->save_problem(), "bad");
  return lines;
}

DeviceTables device_tables(const Parts& parts, const Survey& survey, const Reader& reader) {
  std::vector<std::string_view> heading = {"Device", "Lab",     "USB",     "Model", "Android",
                                           "State",  "Details", "Command", ""};
  DeviceTables tables{{"Your leases", "", heading},
                      {"Devices", why_empty(parts, survey, reader), heading}};
  std::multimap<std::string, DevicePtr> usable;  // two devices can have one serial
  for (const DevicePtr& device : parts.fleet.list()) {
    if (parts.fleet.check({reader.address}, *device)) usable.emplace(device->serial, device);
  }
  for (const Form* row : trouble_first(survey)) {
    auto entry = usable.extract(row->get("serial"));
    DevicePtr device = entry ? entry.mapped() : nullptr;
    if (is_readers(lease_on(parts, *row), reader)) {
      tables.own.rows.push_back(device_row(parts, *row, device, reader));
    } else if (reader.filter && reader.filter->accepts(*row)) {
      tables.others.rows.push_back(device_row(parts, *row, device, reader));
    }
  }
  return tables;
}

Table plain_device_table(const Survey& survey) {
  Table table{"",
              "There are no devices.",
              {"Serial", "Lab", "USB", "Model", "SDK", "ABI", "State", "Who", "Notes"}};
  for (const Form* each : all_rows(survey)) {
    const Form& row = *each;
    table.rows.push_back(
        {{row.get("serial"), row.get("lab"), row.get("usb"), row.get("model"), row.get("sdk"),
          row.get("abi"), state_cell(row), holder_cell(row), notes_of(row)}});
  }
  return table;
}

Table queue_table(const Survey& survey) {
  Table table{"Queue", "", {"Job", "Lab", "Devices", "Wants", "Waited"}};
  for (const Form& row : survey.waiters) {
    table.rows.push_back(
        {{row.get("holder"), row.get("lab"), row.get("n"), row.get("want"), age_of(row, "since")}});
  }
  return table;
}

std::vector<Table> detail_tables(const Parts& parts) {
  const Gate& gate = parts.gate;
  Table streams{
      "Open streams", "There are none right now.", {"Client", "Device", "Streams", "In", "Out"}};
  for (const auto& [use, traffic] : gate.uses()) {
    if (use.serial.empty()) continue;
    streams.rows.push_back(
        {{use.client.text(), Cell(use.serial, "name"), std::to_string(traffic.streams),
          size_text(traffic.bytes[kFromClient]), size_text(traffic.bytes[kToClient])}});
  }
  Table rules{"Forwards and reverses",
              "There are none.",
              {"Kind", "Client", "Device", "Client's socket", "Device's socket"}};
  for (Rule::Kind kind : {Rule::Kind::forward, Rule::Kind::reverse}) {
    for (const RulePtr& rule : parts.rules.select(kind)) {
      // Each proxy on the way adds its rule's number.
      std::string local(rule->owner->link.empty() ? rule->local() : cut(rule->local(), '#').first);
      rules.rows.push_back(
          {{Cell(rule->kind_name(), ""), rule->owner->text(), Cell(rule->device->serial, "name"),
            Cell(local, "name"), Cell(rule->remote(), "name")}});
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
      {{"up " + duration_text(static_cast<int64_t>(now_ms() - parts.started)),
        fmt::format("{} of {}", gate.connections().used(), gate.connections().total()),
        std::to_string(gate.admitted()), size_text(gate.traffic().bytes[kFromClient]),
        size_text(gate.traffic().bytes[kToClient]), refusals.empty() ? "none" : refusals}});
  return {streams, rules, totals};
}

}  // namespace adbproxy
