#include "proxy/lab/status/tables.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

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
#include "proxy/lab/fleet/device_status.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/status/rows.h"

namespace adbproxy {
namespace {

using Trouble = DeviceStatus::Trouble;

std::string size_text(uint64_t bytes) {
  if (bytes < 1024) return fmt::format("{} B", bytes);
  std::string_view units = "KMGT";
  double value = static_cast<double>(bytes) / 1024;
  for (; value >= 1024 && units.size() > 1; units.remove_prefix(1)) value /= 1024;
  return fmt::format("{:.1f} {}iB", value, units.front());
}

std::string age_of(int64_t moment) {
  return duration_text(wall_ms() - std::clamp<int64_t>(moment, 0, wall_ms()));
}

Cell state_cell(const DeviceStatus& status) {
  return {fmt::format("{}", fmt::join(status.conditions(), ", ")), meaning_of(status)->look};
}

std::string notes_of(const DeviceRow& row) {
  std::string notes = row.labels;
  std::ranges::replace(notes, ',', ' ');
  if (!row.comment.empty()) append_item(notes, " ", '(' + row.comment + ')');
  if (!row.same_as.empty()) append_item(notes, "; ", "same as " + row.same_as);
  return notes;
}

// What the state and the notes do not say of it, or nothing.
std::string trouble_details(const DeviceRow& row) {
  const DeviceStatus& status = row.status;
  if (!status.problem.empty() && status.problem != row.comment) return status.problem;
  if (status.trouble_since == 0) return {};
  return fmt::format("{} for {}",
                     status.trouble == Trouble::missing ? "gone" : status.trouble_name(),
                     age_of(status.trouble_since));
}

// Who has the device, or what is wrong with it.
Cell holder_cell(const DeviceRow& row) {
  const DeviceStatus& status = row.status;
  std::string trouble = trouble_details(row);
  if (status.is_leased()) {
    Cell cell(status.holder + (status.since == 0 ? "" : " for " + age_of(status.since)), "busy");
    if (status.expires > 0)
      cell.note("ends in " + duration_text(status.expires - wall_ms())).clock("at", status.expires);
    return cell.note(trouble);
  }
  if (!trouble.empty()) return Cell(trouble, "bad").clock("since", status.trouble_since);
  if (!row.users.empty()) return {fmt::format("in use by {}", fmt::join(row.users, ", ")), "busy"};
  if (row.last_user.empty()) return {};
  return {fmt::format("last used by {}, {} ago", row.last_user, age_of(row.last_used)), "dim"};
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

const Lease* lease_on(const Parts& parts, const DeviceRow& row) {
  return parts.leases == nullptr ? nullptr : parts.leases->find(row.status.lease);
}

bool is_readers(const Lease* lease, const Reader& reader) {
  return lease != nullptr && lease->holder == Client{reader.address};
}

bool is_at_limit(const Parts& parts, const Lease& lease) {
  return lease.expires >=
         std::min(lease.lab_ends_at, later(*lease.granted, parts.leases->longest()));
}

// A lease ends as a whole, so the question names all of its devices.
void add_release(Cell& cell, const Parts& parts, const Lease& lease, bool is_own) {
  std::string serials;
  for (const DeviceKey& key : lease.keys()) append_item(serials, ", ", parts.fleet.serial_of(key));
  size_t count = lease.serials.size();
  std::string question;
  if (!is_own) {
    question = fmt::format("Take {} from {}? What runs on {} now will be cut off.", serials,
                           lease.holder_text(), count == 1 ? "it" : "them");
  } else if (count > 1) {
    question = fmt::format("Release all of {}? They are one lease.", serials);
  }
  cell.button(count == 1 ? "Release" : fmt::format("Release all {}", count), "release", lease.id,
              question);
}

// A grant ends what everyone else has open on the device.
std::string question_before_hold(const DeviceRow& row, const Reader& reader) {
  std::vector<std::string> others = row.users;
  std::erase(others, reader.address.text());
  if (others.empty()) return {};
  return fmt::format("{} is in use by {}. Hold it, and cut off what they have open?", row.serial,
                     fmt::join(others, ", "));
}

Cell buttons_cell(const Parts& parts, const DeviceRow& row, const Reader& reader) {
  Cell cell("", "action");
  if (parts.leases == nullptr || !reader.may_use) return cell;
  const Lease* lease = lease_on(parts, row);
  bool is_own = is_readers(lease, reader);
  if (is_own && !is_at_limit(parts, *lease)) cell.button("Add 1 h", "extend", lease->id);
  if (lease != nullptr && (is_own || reader.is_admin)) add_release(cell, parts, *lease, is_own);
  // In a want, these signs would name other devices too.
  if (row.status.is_free() && row.serial.find_first_of(",*") == npos)
    cell.button("Hold", "hold", row.serial, question_before_hold(row, reader));
  return cell;
}

// `device` is null unless the reader may use it.
Table::Row device_row(const Parts& parts, const DeviceRow& row, const DevicePtr& device,
                      const Reader& reader) {
  const Lease* lease = lease_on(parts, row);
  bool is_own = is_readers(lease, reader);
  std::string android = row.android;
  if (!row.sdk.empty()) append_item(android, " ", fmt::format("(SDK {})", row.sdk));
  Cell holder = holder_cell(row);
  if (is_own && is_at_limit(parts, *lease)) holder.note("the lab allows no longer");
  holder.note(meaning_of(row.status)->advice);
  bool is_in_reach = row.status.trouble != Trouble::lab_down;
  return {{Cell(row.serial, "name").note(notes_of(row)), row.lab, Cell(row.usb, "name"), row.model,
           android, state_cell(row.status), holder,
           commands_cell(parts, is_in_reach ? device : nullptr, reader, is_own),
           buttons_cell(parts, row, reader)},
          row.serial};
}

std::string why_empty(const Parts& parts, const Survey& survey, const Reader& reader) {
  if (!reader.filter) return "The filter is wrong: " + reader.filter.error().text;
  if (parts.fleet.outage()) return "No device can be seen while the upstream is down.";
  if (survey.devices.empty()) return "No device is attached.";
  return "No other device matches. Words must be whole, or have a star, as in pix*.";
}

Cell drain_line(std::string_view name) {
  return {fmt::format("{} is draining: it grants no leases until it has restarted", name), "busy"};
}

}  // namespace

Cell health_of(const LabRow& lab) {
  std::string name = lab.lab.empty() ? "The upstream " + lab.upstream : lab.lab;
  if (lab.state == LabRow::State::down) return {name + " is down: " + lab.cause, "bad"};
  if (lab.state == LabRow::State::silent)
    return {name + " does not answer, so its rows may be wrong", "bad"};
  return lab.state == LabRow::State::draining ? drain_line(name) : Cell(name + " is up", "good");
}

std::vector<Cell> health_of(const Parts& parts, const Survey& survey) {
  std::vector<Cell> lines;
  if (survey.is_draining) lines.push_back(drain_line("This adbproxy"));
  for (const LabRow& lab : survey.labs) lines.push_back(health_of(lab));
  if (parts.leases != nullptr && !parts.leases->save_problem().empty())
    lines.emplace_back("Leases may not survive a crash: " + parts.leases->save_problem(), "bad");
  for (const std::string& problem : setup_problems(parts)) lines.emplace_back(problem, "bad");
  return lines;
}

DeviceTables device_tables(const Parts& parts, const Survey& survey, const Reader& reader) {
  std::vector<std::string_view> heading = {"Device", "Lab",     "USB",     "Model", "Android",
                                           "State",  "Details", "Command", ""};
  DeviceTables tables{{"Your leases", "", heading},
                      {"Devices", why_empty(parts, survey, reader), heading}};
  // By serial and USB path, since two devices can have one serial.
  std::multimap<std::pair<std::string, std::string>, DevicePtr> usable;
  for (const DevicePtr& device : parts.fleet.list()) {
    if (parts.fleet.check({reader.address}, *device))
      usable.emplace(std::pair(device->serial, device->path), device);
  }
  for (const DeviceRow* row : trouble_first(survey)) {
    auto entry = usable.extract({row->serial, row->usb});
    if (!entry) entry = usable.extract({row->serial, ""});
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
  for (const DeviceRow* row : trouble_first(survey)) {
    table.rows.push_back({{row->serial, row->lab, row->usb, row->model, row->sdk, row->abi,
                           state_cell(row->status), holder_cell(*row), notes_of(*row)}});
  }
  return table;
}

Table queue_table(const Survey& survey) {
  Table table{"Queue", "", {"Job", "Lab", "Devices", "Wants", "Waited"}};
  for (const WaiterRow& row : survey.waiters)
    table.rows.push_back(
        {{row.holder, row.lab, std::to_string(row.count), row.want, age_of(row.since)}});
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
