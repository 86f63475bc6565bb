// Reverses. The device is pointed at an entrance of ours, or at our link, and each connection that
// arrives goes to the rule's owner.
#pragma once

#include "proxy/tunnel/entrances.h"
#include "proxy/tunnel/ledger.h"

namespace adbproxy {

class Reverses final : Upstream::Observer {
 public:
  Reverses(Upstream& upstream, Gate& gate, Ledger& ledger);

  // `command` is the text after "reverse:". Gives what a device would answer. Cancelling it can
  // leave a rule on the device.
  Task<std::string> run(std::string command, OwnerPtr owner, DevicePtr device);

  // Removes an owner's rules from all devices, and waits a short while for that.
  Task<> drop(std::string owner_name);
  // Removes the rules that have a reason to end.
  void sweep();
  std::vector<const Rule*> rules() const;

 private:
  struct Reverse : Rule {
    enum class State { adding, active, removing };
    explicit Reverse(Rule rule) : Rule(std::move(rule)) {}

    State state = State::adding;
    std::unique_ptr<Listener> entrance;
    std::string device_target;  // what the device was told
  };
  using ReversePtr = std::shared_ptr<Reverse>;

  // These need the device's turn.
  Task<Result<std::string>> execute(const RuleCommand& command, OwnerPtr owner, DevicePtr device);
  Task<Result<std::string>> list(const Owner& owner, DevicePtr device);
  Task<Result<std::string>> add(const RuleCommand& command, OwnerPtr owner, DevicePtr device);
  Task<Result<std::string>> install(Reverse& rule, bool rebind);
  Task<Result<std::string>> point_device(Reverse& rule, std::string printed, bool rebind);
  Task<Status> remove(ReversePtr rule, std::string_view why);
  Task<> forget(ReversePtr rule, std::string_view why);
  Task<> displace(ReversePtr rule, const Owner* by, std::string why);

  // This takes it.
  Task<> remove_later(ReversePtr rule, std::string_view why);
  static std::string turn_key(const DevicePtr& device);

  std::vector<ReversePtr> select(const std::function<bool(const Reverse&)>& wanted) const;
  Result<Visit> admit(const Reverse& rule);
  void devices_changed() override { sweep(); }

  // In reverses_link.cpp.
  static std::string link_target(const Rule& rule);
  void link_message(const LinkMessage& message) override;
  Task<> claim(ReversePtr rule, std::string token);
  Task<> give_up(ReversePtr rule);
  void link_opened() override;
  Task<> restore(ReversePtr rule);

  Upstream& upstream_;
  Gate& gate_;
  Ledger& ledger_;
  Entrances entrances_;
  std::map<uint64_t, ReversePtr> table_;  // by number
  Event forgotten_;
  Jobs jobs_;
};

}  // namespace adbproxy
