// The reverses that exist, and how each leaves the books.
#pragma once

#include "proxy/net/listener.h"
#include "proxy/rules/registry.h"

namespace adbproxy {

struct Reverse : Rule {
  enum class State { adding, active, removing };
  explicit Reverse(Rule rule) : Rule(std::move(rule)) {}

  bool active() const { return state == State::active; }

  State state = State::adding;
  std::unique_ptr<Listener> entrance;
  std::string device_target;  // what the device was told
  uint64_t epoch = 0;         // its upstream's, at that time
};
using ReversePtr = std::shared_ptr<Reverse>;

class ReverseTable {
 public:
  ReverseTable(Gate& gate, RuleRegistry& registry) : gate_(gate), registry_(registry) {}

  void insert(const ReversePtr& rule) { rules_[rule->number] = rule; }
  void erase(const Reverse& rule);
  // Null if there is none.
  ReversePtr find(uint64_t number) const;
  // In the order in which adb would list them.
  std::vector<ReversePtr> select(const std::function<bool(const Reverse&)>& wanted) const;

  // For a connection that the device made.
  Result<Admission> admit(const Reverse& rule);

  // Changes to one device's reverses take turns under this key.
  static std::string turn_key(const DevicePtr& device);
  // These need the device's turn, and leave the device itself alone.
  Task<> forget(ReversePtr rule, std::string_view why);
  Task<> displace(ReversePtr rule, const Owner* by, std::string why);

  Event erased;

 private:
  Gate& gate_;
  RuleRegistry& registry_;
  std::map<uint64_t, ReversePtr> rules_;  // by number
};

}  // namespace adbproxy
