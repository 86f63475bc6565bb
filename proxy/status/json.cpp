// /status
#include "protocol/escape.h"
#include "proxy/status/report.h"

namespace adbproxy {
namespace {

template <class Items, class ToJson>
std::string array_of(const Items& items, ToJson to_json) {
  std::string json;
  for (const auto& item : items) json += (json.empty() ? "\n    " : ",\n    ") + to_json(item);
  return '[' + json + (json.empty() ? "]" : "\n  ]");
}

std::string string_or_null(std::string_view text) {
  return text.empty() ? "null" : json_string(text);
}

std::string device_json(const std::pair<DevicePtr, PortState>& entry) {
  const auto& [device, port] = entry;
  return fmt::format(
      R"({{"serial": {}, "state": {}, "port": {}, "port_problem": {}, "transport_id": {}, )"
      R"("product": {}, "model": {}, "lab": {}}})",
      json_string(device->serial), json_string(device->state),
      port.address ? std::to_string(port.address->port()) : "null", string_or_null(port.problem),
      device->id, json_string(device->product), json_string(device->model),
      string_or_null(device->upstream->lab()));
}

std::string upstream_fields(const Upstream& upstream) {
  const auto& outage = upstream.outage();
  return fmt::format(R"("address": {}, "up": {}, "linked": {}, "error": {})",
                     json_string(upstream.destination().address), !outage,
                     upstream.link().has_value(), outage ? json_string(outage->text) : "null");
}

std::string upstream_json(const Upstream& upstream) {
  return fmt::format(R"({{"name": {}, {}}})", string_or_null(upstream.lab()),
                     upstream_fields(upstream));
}

std::string rule_json(const Rule* rule) {
  return fmt::format(R"({{"serial": {}, "client": {}, "user": {}, "local": {}, "remote": {}}})",
                     json_string(rule->device->serial), json_string(rule->owner->address.text()),
                     string_or_null(rule->owner->user), json_string(rule->local()),
                     json_string(rule->remote()));
}

std::string client_json(const std::pair<const Use, Traffic>& entry) {
  const auto& [use, traffic] = entry;
  return fmt::format(
      R"({{"client": {}, "user": {}, "serial": {}, "streams": {}, "bytes_in": {}, "bytes_out": {}}})",
      json_string(use.client.text()), string_or_null(use.user), string_or_null(use.serial),
      traffic.streams, traffic.bytes[kFromClient], traffic.bytes[kToClient]);
}

}  // namespace

std::string to_json(const Report& report) {
  const Traffic& traffic = report.gate.traffic();
  return fmt::format(
      R"({{
  "version": {},
  "upstream": {{{}}},
  "upstreams": {},
  "devices": {},
  "forwards": {},
  "reverses": {},
  "clients": {},
  "traffic": {{"connections": {}, "streams": {}, "bytes_in": {}, "bytes_out": {}}}
}}
)",
      json_string(kProgramVersion), upstream_fields(report.fleet.upstreams().front()),
      array_of(report.fleet.upstreams(), upstream_json), array_of(report.devices, device_json),
      array_of(report.forwards, rule_json), array_of(report.reverses, rule_json),
      array_of(report.gate.uses(), client_json), report.gate.connections().used(), traffic.streams,
      traffic.bytes[kFromClient], traffic.bytes[kToClient]);
}

}  // namespace adbproxy
