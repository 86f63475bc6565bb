// The JSON of /status, /leases and `adbproxy devices --json`. Released fields must stay.
#include <algorithm>
#include <cstdint>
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
#include "proxy/lab/status/rows.h"

namespace adbproxy {
namespace {

constexpr std::string_view kDeviceKeys =
    "serial lab state model android sdk abi status holder problem since expires last_user "
    "last_used labels comment same_as usb";
constexpr std::string_view kNoteKeys = "labels comment same_as status holder expires";
constexpr std::string_view kTroubleKeys = "serial lab usb model since labels comment";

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

// For the `keys` of a survey's row, which has only text.
std::string row_fields(const Form& row, std::string_view keys) {
  std::string json;
  for (std::string_view key : split(keys, ' ')) {
    std::string value = string_or_null(row.get(key));
    if (list_has("since,expires,last_used", key)) value = time_json(row.number(key));
    if (list_has("sdk,n", key) && row.number(key) != 0) value = std::to_string(row.number(key));
    if (list_has("labels,same_as", key)) value = strings_json(split(row.get(key), ','));
    append_item(json, ", ", fmt::format(R"("{}": {})", key, value));
  }
  return json;
}

std::string rows_json(const std::vector<Form>& rows, std::string_view keys) {
  return array_of(rows, [&](const Form& row) { return '{' + row_fields(row, keys) + '}'; });
}

std::string troubles_json(const std::optional<Survey>& survey, std::string_view status) {
  if (!survey) return "[]";
  std::vector<const Form*> rows = all_rows(*survey);
  std::erase_if(rows, [&](const Form* row) { return row->get("status") != status; });
  return array_of(rows, [](const Form* row) {
    return fmt::format(R"({{{}, "reason": {}}})", row_fields(*row, kTroubleKeys),
                       string_or_null(row->get("problem")));
  });
}

// `row` is the survey's, or null.
std::string device_json(const Parts& parts, const DevicePtr& device, const Form* row) {
  PortState port = parts.port_of(device);
  std::string notes = row == nullptr ? "" : ", " + row_fields(*row, kNoteKeys);
  return fmt::format(
      R"({{"serial": {}, "state": {}, "port": {}, "port_problem": {}, "transport_id": {}, )"
      R"("product": {}, "model": {}, "lab": {}, "usb": {}{}}})",
      json_string(device->serial), json_string(device->state),
      port.address ? std::to_string(port.address->port()) : "null", string_or_null(port.problem),
      device->id, json_string(device->product), json_string(device->model),
      string_or_null(upstream_of(*device)->lab()), string_or_null(device->path), notes);
}

std::string listed_devices_json(const Parts& parts, const std::optional<Survey>& survey) {
  std::map<std::string, const Form*> rows;
  if (survey) {
    for (const Form& row : survey->devices) rows.emplace(row.get("serial"), &row);
  }
  return array_of(parts.fleet.list(), [&](const DevicePtr& device) {
    return device_json(parts, device, rows[device->serial]);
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
  Millis end = std::min(lease.expires, lease.lab_ends_at);
  return fmt::format(
      R"({{"id": {}, "serials": [{}], "ports": [{}], "expires": {}, "since": {}, {}}})",
      json_string(lease.id), serials, ports, time_json(on_calendar(end)),
      time_json(on_calendar(*lease.granted)), asker_fields(lease));
}

std::string devices_json(const Survey& survey, const Fleet& fleet) {
  return document({{"labs", array_of(fleet.upstreams(), upstream_json)},
                   {"devices", rows_json(survey.devices, kDeviceKeys)},
                   {"missing", rows_json(survey.missing, kDeviceKeys)},
                   {"waiters", rows_json(survey.waiters, "lab holder want n since")}});
}

std::string status_json(const Parts& parts, const std::optional<Survey>& survey) {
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
       {"set_aside", troubles_json(survey, "set aside")},
       {"resetting", troubles_json(survey, "resetting")},
       {"missing", troubles_json(survey, "missing")},
       {"out_of_service", troubles_json(survey, "out of service")},
       {"silent_labs", survey ? strings_json(survey->silent_labs) : "[]"},
       {"save_problem",
        string_or_null(parts.leases == nullptr ? "" : parts.leases->save_problem())},
       {"traffic", fmt::format(R"({{"connections": {}, {}}})", parts.gate.connections().used(),
                               traffic_fields(parts.gate.traffic()))}});
}

}  // namespace adbproxy
