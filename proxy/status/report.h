// What the proxy is doing at one moment.
#pragma once

#include <functional>

#include "protocol/version.h"
#include "proxy/lease/survey.h"
#include "proxy/rules/core.h"

namespace adbproxy {

struct PortState {
  std::optional<Address> address;  // nothing if the device is not offered
  std::string problem;
};
using PortLookup = std::function<PortState(const DevicePtr&)>;

// It points into the live tables, so it must be used before the loop turns.
struct Report {
  const Fleet& fleet;
  const Gate& gate;
  Leases* leases;
  const Cache* cache;
  std::vector<std::pair<DevicePtr, PortState>> devices;
  std::vector<RulePtr> forwards;
  std::vector<RulePtr> reverses;
  PortLookup port_of;
  uint64_t started;  // in now_ms()
};

struct Reader {
  std::string host;  // our name, as the reader knows it
  Ip address;
  bool is_admin;
};

// What a lease's holder is told over HTTP, and what /status shows of it.
std::string lease_json(const Lease& lease, const Fleet& fleet, const PortLookup& port_of);
std::string to_json(const Survey& survey, const Fleet& fleet);
std::string to_json(const Report& report);
std::string to_plain_text(const Survey& survey);
std::string to_metrics(const Report& report);
std::string to_html(const Report& report, const Survey& survey, const Reader& reader);
std::string to_plain_text(const Report& report, const Survey& survey, const Reader& reader);

}  // namespace adbproxy
