// The parts that the lab's front doors work with.
#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/net/address.h"
#include "proxy/core/relay/relay.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/rules/reverses.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/cache/cache.h"
#include "proxy/lab/common/watched_file.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/fleet/property_reader.h"
#include "proxy/lab/lease/leases.h"

namespace adbproxy {

// A device's own port, on which we speak as that device.
struct PortState {
  std::optional<Address> address;  // nothing if the device is not offered
  std::string problem;
};

struct Parts {
  Gate& gate;
  Relays& relays;
  Fleet& fleet;
  RuleRegistry& rules;
  Reverses& reverses;
  PropertyReader& properties;
  Leases* leases;  // null unless we grant any
  Cache* cache;    // may be null
  // The front doors do not include each other, so this is how the status page asks the device
  // ports.
  std::function<PortState(const DevicePtr&)> port_of;
  const std::set<std::string, std::less<>>& origins;  // the web pages that --origin trusts
  uint64_t started = now_ms();
  // Whether a caller without a key may do more than look. Null if everyone may.
  std::function<bool(const Ip&)> may_use{};
  std::vector<const WatchedFile*> files{};  // whose bad lines the page shows
};

}  // namespace adbproxy
