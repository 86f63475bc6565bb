// Owns the rules of a plain adb client, which is known by its IP address. For `adb reverse tcp:7000
// tcp:7001` we connect to port 7001 of that address.
#pragma once

#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/relay/relay.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/upstream/device_access.h"

namespace adbproxy {

class AddressOwner final : public Owner {
 public:
  // Dials run in `tasks`, so that they outlive the rule.
  AddressOwner(const Ip& client, DeviceAccess& access, Relays& relays, TaskSet& tasks)
      : Owner({client}, client.text()), access_(access), relays_(relays), tasks_(tasks) {}

  Status check_target(std::string_view target) const override;
  void deliver(const Rule& rule, BufferedStream stream, Admission admission) override;

 private:
  Result<std::vector<Address>> addresses_of(std::string_view target) const;

  DeviceAccess& access_;
  Relays& relays_;
  TaskSet& tasks_;
};

}  // namespace adbproxy
