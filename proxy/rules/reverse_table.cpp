#include "proxy/rules/reverse_table.h"

#include <algorithm>

namespace adbproxy {

void ReverseTable::erase(const Reverse& rule) {
  rules_.erase(uint64_t{rule.number});
  erased.notify();
}

ReversePtr ReverseTable::find(uint64_t number) const {
  auto place = rules_.find(number);
  return place == rules_.end() ? nullptr : place->second;
}

std::string ReverseTable::turn_key(const DevicePtr& device) {
  return fmt::format("{}", static_cast<const void*>(device.get()));
}

Task<> ReverseTable::forget(ReversePtr rule, std::string_view why) {
  rule->state = Reverse::State::removing;
  rule->entrance.reset();
  RuleRegistry::log_removed(*rule, why);
  co_await registry_.hook_remove(*rule);
  erase(*rule);
}

Task<> ReverseTable::displace(ReversePtr rule, const Owner* by, std::string why) {
  if (rule->owner.get() != by) rule->owner->lost(*rule);
  co_await forget(rule, why);
}

std::vector<ReversePtr> ReverseTable::select(
    const std::function<bool(const Reverse&)>& wanted) const {
  std::vector<ReversePtr> found;
  for (const auto& [number, rule] : rules_) {
    if (wanted(*rule)) found.push_back(rule);
  }
  std::ranges::sort(found, {}, &Rule::place_in_list);
  return found;
}

Result<Admission> ReverseTable::admit(const Reverse& rule) {
  if (rule.owner->ended || !rule.evicted.empty()) return error("its owner went");
  auto admission = gate_.admit_for(rule.owner->address);
  if (admission) admission->open(*rule.owner, rule.device->serial, rule.text());
  return admission;
}

}  // namespace adbproxy
