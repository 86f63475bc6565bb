// The JSON of /status, /leases and `adbproxy devices --json`. Released fields must stay.
#include <algorithm>
#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/text.h"
#include "protocol/version.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/store.h"
#include "proxy/lab/lease/survey.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/parts.h"
#include "proxy/lab/status/escape.h"
#include "proxy/lab/status/report.h"
#include "proxy/lab/status/rows.h"

namespace adbproxy {
namespace {

using Trouble = DeviceStatus::Trouble;

std::string array_of(const auto& items, auto to_json) {
  std::string json;
  for (const auto& item : items) json += (json.empty() ? "\n    " : ",\n    ") + to_json(item);
  return '[' + json + (json.empty() ? "]" : "\n  ]");
}

// The outermost object, with a line for each field.
std::string document(const std::vector<std::pair<std::string_view, std::string>>& fields) {
  std::string json;
  for (const auto& [key, value] : fields)
    append_item(json, ",", fmt::format("\n  \"{}\": {}", key, value));
  return '{' + json + "\n}\n";
}

std::string string_or_null(std::string_view text) {
  return text.empty() ? "null" : json_string(text);
}

template <class Items, class ToText = std::identity>
std::string strings_json(const Items& items, ToText text_of = {}) {
  std::string json;
  for (const auto& item : items) append_item(json, ", ", json_string(std::invoke(text_of, item)));
  return '[' + json + ']';
}

std::string time_json(int64_t milliseconds) {
  return milliseconds <= 0 ? "null" : json_string(utc_text(milliseconds));
}

std::string list_json(std::string_view between_commas) {
  return strings_json(split(between_commas, ','));
}

std::string place_fields(const DeviceRow& row) {
  return fmt::format(R"("serial": {}, "lab": {}, "usb": {}, "model": {})", json_string(row.serial),
                     string_or_null(row.lab), string_or_null(row.usb), string_or_null(row.model));
}

std::string label_fields(const DeviceRow& row) {
  return fmt::format(R"("labels": {}, "comment": {})", list_json(row.labels),
                     string_or_null(row.comment));
}

// `status`, and elsewhere `state` and `since`, each sum up several facts, as they do on the wire.
std::string status_fields(const DeviceRow& row) {
  const DeviceStatus& status = row.status;
  return fmt::format(
      R"({}, "same_as": {}, "status": {}, "trouble": {}, "holder": {}, "expires": {}, "users": {})",
      label_fields(row), list_json(row.same_as), string_or_null(status.form().get("status")),
      string_or_null(status.trouble_name()), string_or_null(status.holder),
      time_json(status.expires), strings_json(row.users));
}

std::string row_json(const DeviceRow* row) {
  Form summary = row->status.form();
  auto sdk = parse_number<unsigned>(row->sdk);
  return fmt::format(
      R"({{{}, "state": {}, "android": {}, "sdk": {}, "abi": {}, {}, "problem": {}, "since": {}, )"
      R"("last_user": {}, "last_used": {}}})",
      place_fields(*row), string_or_null(summary.get("state")), string_or_null(row->android),
      sdk ? std::to_string(*sdk) : string_or_null(row->sdk), string_or_null(row->abi),
      status_fields(*row), string_or_null(row->status.problem), time_json(summary.number("since")),
      string_or_null(row->last_user), time_json(row->last_used));
}

std::string trouble_json(const DeviceRow* row) {
  const DeviceStatus& status = row->status;
  return fmt::format(
      R"({{{}, {}, "since": {}, "trouble": {}, "reason": {}}})", place_fields(*row),
      label_fields(*row),
      time_json(status.trouble == Trouble::none ? status.since : status.trouble_since),
      string_or_null(status.trouble_name()), string_or_null(status.problem));
}

std::vector<const DeviceRow*> rows_where(const Survey& survey, auto test) {
  std::vector<const DeviceRow*> rows;
  for (const DeviceRow& row : survey.devices) {
    if (test(row.status)) rows.push_back(&row);
  }
  return rows;
}

std::vector<const DeviceRow*> rows_in(const Survey& survey, std::string_view condition) {
  return rows_where(survey, [&](const DeviceStatus& status) {
    return std::ranges::count(status.conditions(), condition) > 0;
  });
}

std::string waiter_row_json(const WaiterRow& row) {
  return fmt::format(R"({{"lab": {}, "holder": {}, "want": {}, "n": {}, "since": {}}})",
                     string_or_null(row.lab), string_or_null(row.holder), string_or_null(row.want),
                     row.count, time_json(row.since));
}

std::string lab_names_json(const Survey& survey, LabRow::State state) {
  std::vector<std::string> names;
  for (const LabRow& lab : survey.labs) {
    if (lab.state == state) names.push_back(lab.name());
  }
  return strings_json(names);
}

// `row` is the survey's, or null.
std::string device_json(const Parts& parts, const DevicePtr& device, const DeviceRow* row) {
  PortState port = parts.port_of(device);
  std::string notes = row == nullptr ? "" : ", " + status_fields(*row);
  return fmt::format(
      R"({{"serial": {}, "state": {}, "port": {}, "port_problem": {}, "transport_id": {}, )"
      R"("product": {}, "model": {}, "lab": {}, "usb": {}{}}})",
      json_string(device->serial), json_string(device->state),
      port.address ? std::to_string(port.address->port()) : "null", string_or_null(port.problem),
      device->id, json_string(device->product), json_string(device->model),
      string_or_null(upstream_of(*device)->lab()), string_or_null(device->path), notes);
}

std::string listed_devices_json(const Parts& parts, const Survey& survey) {
  std::multimap<std::string, const DeviceRow*> rows;  // two devices can have one serial
  for (const DeviceRow& row : survey.devices) rows.emplace(row.serial, &row);
  return array_of(parts.fleet.list(), [&](const DevicePtr& device) {
    auto row = rows.extract(device->serial);
    return device_json(parts, device, row ? row.mapped() : nullptr);
  });
}

std::string upstream_fields(const LabUpstream& upstream) {
  const auto& outage = upstream.outage();
  return fmt::format(R"("address": {}, "up": {}, "linked": {}, "error": {})",
                     json_string(upstream.destination().address), !outage, upstream.is_linked(),
                     outage ? json_string(outage->text) : "null");
}

std::string upstream_json(const LabUpstream& upstream) {
  return fmt::format(R"({{"name": {}, {}}})", string_or_null(upstream.lab()),
                     upstream_fields(upstream));
}

std::string rule_json(const RulePtr& rule) {
  return fmt::format(R"({{"serial": {}, "client": {}, "user": {}, "local": {}, "remote": {}}})",
                     json_string(rule->device->serial), json_string(rule->owner->address.text()),
                     string_or_null(rule->owner->user), json_string(rule->local()),
                     json_string(rule->remote()));
}

std::string traffic_fields(const Traffic& traffic) {
  return fmt::format(R"("streams": {}, "bytes_in": {}, "bytes_out": {})", traffic.streams,
                     traffic.bytes[kFromClient], traffic.bytes[kToClient]);
}

std::string client_json(const std::pair<const Use, Traffic>& entry) {
  const auto& [use, traffic] = entry;
  return fmt::format(R"({{"client": {}, "user": {}, "serial": {}, {}}})",
                     json_string(use.client.address.text()), string_or_null(use.client.user),
                     string_or_null(use.serial), traffic_fields(traffic));
}

std::string asker_fields(const Lease& lease) {
  return fmt::format(R"("name": {}, "holder": {}, "client": {}, "user": {}, "want": {}, "n": {})",
                     string_or_null(lease.request.name), json_string(lease.who()),
                     json_string(lease.holder.address.text()), string_or_null(lease.holder.user),
                     strings_json(lease.request.wants, &Want::text), lease.request.count);
}

std::string waiter_json(const Lease* lease) {
  return fmt::format(R"({{{}, "since": {}}})", asker_fields(*lease),
                     time_json(on_calendar(lease->request.since)));
}

}  // namespace

std::string lease_json(const Parts& parts, const Lease& lease) {
  std::string serials;
  std::string ports;
  for (const DeviceKey& key : lease.keys()) {
    auto address = parts.port_of(key.first->devices().with_serial(key.second)).address;
    append_item(serials, ", ", json_string(parts.fleet.serial_of(key)));
    append_item(ports, ", ", address ? std::to_string(address->port()) : "null");
  }
  Millis end = lease.ends();
  return fmt::format(
      R"({{"id": {}, "serials": [{}], "ports": [{}], "expires": {}, "since": {}, {}}})",
      json_string(lease.id), serials, ports, time_json(on_calendar(end)),
      time_json(on_calendar(*lease.granted)), asker_fields(lease));
}

std::string devices_json(const Survey& survey, const Fleet& fleet) {
  auto is_there = [](const DeviceStatus& status) { return !status.is_gone(); };
  return document({{"labs", array_of(fleet.upstreams(), upstream_json)},
                   {"down_labs", lab_names_json(survey, LabRow::State::down)},
                   {"silent_labs", lab_names_json(survey, LabRow::State::silent)},
                   {"draining_labs", lab_names_json(survey, LabRow::State::draining)},
                   {"devices", array_of(rows_where(survey, is_there), row_json)},
                   {"missing", array_of(rows_in(survey, "missing"), row_json)},
                   {"waiters", array_of(survey.waiters, waiter_row_json)}});
}

std::string status_json(const Parts& parts, const std::optional<Survey>& taken) {
  const Survey nothing;
  const Survey& survey = taken ? *taken : nothing;
  auto troubles_json = [&](std::string_view condition) {
    return array_of(rows_in(survey, condition), trouble_json);
  };
  auto in_state = [&](Lease::State state) {
    return parts.leases == nullptr ? std::vector<Lease*>() : parts.leases->in_state(state);
  };
  auto held_json = [&](const Lease* lease) { return lease_json(parts, *lease); };
  return document(
      {{"version", json_string(kProgramVersion)},
       {"upstreams", array_of(parts.fleet.upstreams(), upstream_json)},
       {"devices", listed_devices_json(parts, survey)},
       {"forwards", array_of(parts.rules.select(Rule::Kind::forward), rule_json)},
       {"reverses", array_of(parts.rules.select(Rule::Kind::reverse), rule_json)},
       {"clients", array_of(parts.gate.uses(), client_json)},
       {"leases", array_of(in_state(Lease::State::held), held_json)},
       {"waiters", array_of(in_state(Lease::State::waiting), waiter_json)},
       {"set_aside", troubles_json("set aside")},
       {"resetting", troubles_json("resetting")},
       {"missing", troubles_json("missing")},
       {"out_of_service", troubles_json("out of service")},
       {"unusable",
        array_of(rows_where(survey, std::mem_fn(&DeviceStatus::is_unusable)), trouble_json)},
       {"down_labs", lab_names_json(survey, LabRow::State::down)},
       {"silent_labs", lab_names_json(survey, LabRow::State::silent)},
       {"draining_labs", lab_names_json(survey, LabRow::State::draining)},
       {"draining", survey.is_draining ? "true" : "false"},
       {"setup_problems", strings_json(setup_problems(parts))},
       {"save_problem",
        string_or_null(parts.leases == nullptr ? "" : parts.leases->save_problem())},
       {"traffic", fmt::format(R"({{"connections": {}, {}}})", parts.gate.connections().used(),
                               traffic_fields(parts.gate.traffic()))}});
}

}  // namespace adbproxy
