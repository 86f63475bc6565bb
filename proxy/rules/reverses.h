// Reverses. The device is pointed at an entrance of ours, or at our link, and each connection that
// arrives goes to the rule's owner.
#pragma once

#include "proxy/rules/device_rules.h"
#include "proxy/rules/linked_reverses.h"
#include "proxy/rules/reverse_listeners.h"

namespace adbproxy {

class Reverses final : Fleet::Observer {
 public:
  Reverses(Fleet& fleet, Gate& gate, RuleRegistry& registry);

  // `command` is the text after "reverse:". Gives what a device would answer. Cancelling it can
  // leave a rule on the device.
  Task<std::string> run(std::string command, OwnerPtr owner, DevicePtr device, Patience patience);

  // Removes an owner's rules from all devices, and waits a short while for that.
  Task<> drop(std::string owner_name);
  // Removes the rules that have a reason to end.
  void sweep();
  std::vector<const Rule*> rules() const;

 private:
  // These need the device's turn.
  Task<Result<std::string>> execute(const RuleCommand& command, OwnerPtr owner, DevicePtr device,
                                    Patience patience);
  Task<Result<std::string>> list(const Owner& owner, DevicePtr device, Patience patience);
  Task<Result<std::string>> add(const RuleCommand& command, OwnerPtr owner, DevicePtr device,
                                Patience patience);
  Task<Result<std::string>> install(Reverse& rule, bool rebind, Patience patience);
  Task<Result<std::string>> point_device(Reverse& rule, std::string printed, bool rebind,
                                         Patience patience);
  Task<Status> remove(ReversePtr rule, std::string_view why, Patience patience = kDeviceTime);
  DeviceRules rules_on(const DevicePtr& device, Patience patience) const;

  // This takes it.
  Task<> remove_later(ReversePtr rule, std::string_view why);
  ReverseListeners& listeners_of(const Rule& rule);
  void devices_changed() override { sweep(); }

  Gate& gate_;
  RuleRegistry& registry_;
  std::map<const Upstream*, ReverseListeners> listeners_;
  ReverseTable table_;
  LinkedReverses linked_;
  TaskSet tasks_;
};

}  // namespace adbproxy
