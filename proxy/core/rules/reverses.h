// Reverses. The device is never told a client's own target, which the adb server would dial on its
// own host. It is pointed at us, and each connection that arrives goes to the rule's owner.
#pragma once

#include <map>
#include <string>

#include "protocol/result.h"
#include "protocol/rule_command.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/rules/reverse_listeners.h"
#include "proxy/core/rules/reverse_route.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/upstream.h"

namespace adbproxy {

class Reverses {
 public:
  Reverses(DeviceAccess& access, Gate& gate, RuleRegistry& registry)
      : access_(access), gate_(gate), registry_(registry) {}

  // `command` is the text after "reverse:". Gives what a device would answer. Cancelling it can
  // leave a rule on the device.
  Task<std::string> run(std::string command, OwnerPtr owner, DevicePtr device, Patience patience);

  // For the devices of upstreams that are no adb servers.
  void set_other_route(ReverseRoute& route) { other_route_ = &route; }
  // A connection that the device made counts against its rule's owner.
  Result<Admission> admit(const Rule& rule);
  // Ends a rule whose socket on the device now leads elsewhere, and tells its owner, unless that
  // has rebound the socket itself. It needs the device's lock.
  Task<> displace(RulePtr rule, std::string why, const Owner* by = nullptr);

 private:
  // These need the device's lock.
  Task<Result<std::string>> execute(const RuleCommand& command, OwnerPtr owner, DevicePtr device,
                                    Patience patience);
  Task<Result<std::string>> add(RulePtr rule, bool rebind, Patience patience);
  Task<Result<std::string>> install(Rule& rule, bool rebind, Patience patience);
  Task<Result<std::string>> point_device(Rule& rule, std::string printed, bool rebind,
                                         Patience patience);
  ReverseRoute& route_of(const Rule& rule);

  DeviceAccess& access_;
  Gate& gate_;
  RuleRegistry& registry_;
  std::map<const Upstream*, ReverseListeners> listeners_;
  ReverseRoute* other_route_ = nullptr;
};

}  // namespace adbproxy
