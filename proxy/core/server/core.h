// The parts that every front door works with, and their upkeep.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/relay/relay.h"
#include "proxy/core/rules/forwards.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/rules/reverses.h"
#include "proxy/core/server/options.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/upstream.h"

namespace adbproxy {

constexpr Duration kStopTime = 5s;

// Raises the soft limit on open files, and gives it.
size_t raise_file_limit();
// No more of those are shared out.
constexpr size_t kMostFiles = 1 << 17;

// Our shares of the file limit.
struct Limits {
  // `kept` of the files are left aside.
  static Limits share(size_t files, size_t kept, std::optional<size_t> max_connections);

  size_t connections;
  size_t rules;
  size_t pipes;
};

class Core final : Upstream::Observer {
 public:
  // No forward may take a `reserved` port.
  Core(const CoreOptions& settings, DeviceAccess& devices, const Limits& limits,
       PortRange reserved = {});

  // Ends the rules of its devices with them, and keeps clients within its server's file limit.
  void add(Upstream& upstream);
  OwnerPtr address_owner(const Ip& client);
  // Ends the rules and the streams that it hits.
  void evict(const Eviction& eviction);
  // For SIGHUP.
  void reload();
  // Calls `close_doors`, and then waits a short while for streams and rules to end.
  Task<> stop(std::function<Task<>()> close_doors);

  const CoreOptions& options;
  DeviceAccess& access;
  Gate gate;
  Relays relays;
  RuleRegistry rules;
  Forwards forwards;
  Reverses reverses;

 private:
  void connected(Upstream& upstream) override;
  void devices_changed() override { rules.sweep(); }
  void fit_to_servers();

  std::vector<Upstream*> upstreams_;
  bool has_warned_of_files_ = false;
  TaskSet tasks_;
};

}  // namespace adbproxy
