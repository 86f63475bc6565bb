// Reverses. The device is never told a client's own target, which the adb server would dial on its
// own host. It is pointed at us, and each connection that arrives goes to the rule's owner.
#pragma once

#include "proxy/rules/registry.h"
#include "proxy/rules/reverse_listeners.h"

namespace adbproxy {

// A connection reaches us in one of two ways. An adb server brings it to a listener of ours.
// Another adbproxy offers it on our link, and we claim it.
class Reverses final : Fleet::Observer {
 public:
  Reverses(Fleet& fleet, Gate& gate, RuleRegistry& registry) : gate_(gate), registry_(registry) {
    fleet.observe(this);
  }

  // `command` is the text after "reverse:". Gives what a device would answer. Cancelling it can
  // leave a rule on the device.
  Task<std::string> run(std::string command, OwnerPtr owner, DevicePtr device, Patience patience);

 private:
  // These need the device's lock.
  Task<Result<std::string>> execute(const RuleCommand& command, OwnerPtr owner, DevicePtr device,
                                    Patience patience);
  Task<Result<std::string>> add(RulePtr rule, bool rebind, Patience patience);
  Task<Result<std::string>> install(Rule& rule, bool rebind, Patience patience);
  Task<Result<std::string>> point_device(Rule& rule, std::string printed, bool rebind,
                                         Patience patience);
  Task<> displace(RulePtr rule, std::string why, const Owner* by = nullptr);

  Result<Admission> admit(const Rule& rule);
  ReverseListeners& listeners_of(const Rule& rule);

  // For devices behind a link.
  void link_message(const Upstream& from, const LinkMessage& message) override;
  Task<> claim(RulePtr rule, std::string token);
  Task<> give_up(RulePtr rule);
  void devices_changed() override;
  Task<> restore(RulePtr rule);

  Gate& gate_;
  RuleRegistry& registry_;
  std::map<const Upstream*, ReverseListeners> listeners_;
  TaskSet tasks_;
};

}  // namespace adbproxy
