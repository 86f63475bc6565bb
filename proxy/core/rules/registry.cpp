#include "proxy/core/rules/registry.h"

#include <algorithm>
#include <tuple>

#include "proxy/core/loop/child.h"
#include "proxy/core/loop/log.h"

namespace adbproxy {

constexpr size_t kMaxRulesForOne = 512;
constexpr Duration kHookTime = 10s;

RuleRegistry::RuleRegistry(Gate& gate, DeviceAccess& access, size_t max_rules, std::string hook)
    : gate_(gate),
      access_(access),
      quota_("forwards and reverses", "remove some", max_rules, kMaxRulesForOne),
      hook_(std::move(hook)) {}

void RuleRegistry::evict(const Eviction& eviction) {
  for (const auto& [number, rule] : rules_) {
    if (!eviction.hits(*rule->owner, rule->device->serial)) continue;
    rule->evicted = eviction.why;
    rule->owner->lost(*rule);
  }
  sweep();
}

std::vector<RulePtr> RuleRegistry::select(Rule::Kind kind, const Filter& wanted) const {
  std::vector<RulePtr> found;
  for (const auto& [number, rule] : rules_) {
    if (rule->kind == kind && wanted(*rule)) found.push_back(rule);
  }
  std::ranges::sort(found, {}, &Rule::place_in_list);
  return found;
}

// The Device's address in memory is its only name that is both unique and lasting: two devices can
// have one serial, and a transport id can change while its device is parked. Whoever holds the lock
// or waits for it also holds the Device, so no other can get that address meanwhile.
std::string RuleRegistry::lock_name(const DevicePtr& device) {
  return fmt::format("device {}", static_cast<const void*>(device.get()));
}

Task<Result<RuleRegistry::Lock>> RuleRegistry::lock(std::string name, Patience patience) {
  Lock held = co_await locks_.take(std::move(name), patience);
  if (!held) co_return error("earlier changes to rules have not finished");
  co_return std::move(held);
}

Task<RuleRegistry::Lock> RuleRegistry::lock(const Rule& rule) {
  return locks_.take(rule.kind == Rule::Kind::forward ? rule.owner->name : lock_name(rule.device));
}

// It is in the table from the start, since a reverse's first connection can overtake the device's
// answer.
Result<RulePtr> RuleRegistry::draft(Rule::Kind kind, OwnerPtr owner, DevicePtr device,
                                    const RuleCommand& command) {
  if (!stopped_.empty()) return error("shutting down");
  auto slot = quota_.take(*owner);
  if (!slot) return gate_.refuse(Refusal::limit, owner->name, slot.error());
  Rule rule{kind, ++last_number_, owner, device, command.source, command.target, std::move(*slot)};
  return rules_[last_number_] = std::make_shared<Rule>(std::move(rule));
}

// sweep() passes over drafts, and much can have happened while the hook ran or the device answered.
Task<Status> RuleRegistry::activate(RulePtr rule) {
  rule->state = Rule::State::active;
  log_change(*rule, "added");
  std::string_view why = reason_to_end(*rule);
  if (why.empty()) co_return Status{};
  std::ignore = co_await remove(rule, why);
  co_return error("{}", why);
}

void RuleRegistry::erase(Rule& rule) {
  rule.listeners.clear();
  rules_.erase(rule.number);
  erased_.notify();
}

Task<Status> RuleRegistry::remove_as_asked(const RuleCommand& command, std::vector<RulePtr> own,
                                           Patience patience) {
  bool all = command.verb == RuleCommand::Verb::remove_all;
  for (const RulePtr& rule : own) {
    if (!all && rule->source != command.source) continue;
    auto removed = co_await remove(rule, "as asked", patience);
    // A socket that was closed without us is no reason to keep the others.
    if (!all || (!removed && removed.error().kind != Error::Kind::not_found)) co_return removed;
  }
  co_return all ? Status{} : listener_not_found(command.source);
}

// A reverse ends here even if its device cannot be told: that socket then leads nowhere.
Task<Status> RuleRegistry::remove(RulePtr rule, std::string_view why, Patience patience) {
  rule->state = Rule::State::removing;
  Status removed;
  if (rule->kind == Rule::Kind::reverse && !rule->device->gone()) {
    DeviceRules on_device = reverses_on(rule->device, patience);
    removed = co_await on_device.remove(rule->source, rule->device_target);
  }
  co_await forget(rule, std::string(why));
  co_return removed;
}

Task<> RuleRegistry::forget(RulePtr rule, std::string why) {
  rule->state = Rule::State::removing;
  rule->epoch = 0;
  rule->listeners.clear();
  log_change(*rule, "removed", why);
  co_await hook_remove(*rule);
  erase(*rule);
}

DeviceRules RuleRegistry::reverses_on(const DevicePtr& device, Patience patience) const {
  RuleList ours{"(reverse)", {}};
  for (const auto& [number, rule] : rules_) {
    bool is_on_device = rule->kind == Rule::Kind::reverse && rule->device == device;
    if (is_on_device && rule->state != Rule::State::adding)
      ours.rules.emplace(rule->source, rule->device_target);
  }
  return {access_, device, std::move(patience), ours};
}

Task<Result<std::string>> RuleRegistry::run_hook(const char* event, const Rule& rule) const {
  if (!has_hook()) co_return std::string();
  auto running = run_program("hook", {hook_, event, rule.kind_name()},
                             {{"ADBPROXY_RULE", std::to_string(rule.number)},
                              {"ADBPROXY_SERIAL", rule.device->serial},
                              {"ADBPROXY_CLIENT", rule.owner->address.text()},
                              {"ADBPROXY_LOCAL", rule.local()},
                              {"ADBPROXY_REMOTE", rule.remote()},
                              {"ADBPROXY_LISTENER", rule.listener_address}},
                             kHookTime);
  co_return co_await running;
}

Task<> RuleRegistry::hook_remove(const Rule& rule) const {
  if (auto ran = co_await run_hook("remove", rule); !ran)
    log::warn("after removing {} of {}: {}", rule.text(), rule.owner->name, ran.error().text);
}

void RuleRegistry::log_change(const Rule& rule, std::string_view verb, std::string_view why) {
  log::info("{} on {}: {} {}{}", rule.owner->name, rule.device->serial, verb, rule.text(),
            why.empty() ? "" : fmt::format(" ({})", why));
}

std::string_view RuleRegistry::reason_to_end(const Rule& rule) const {
  if (rule.device->gone()) return "the device went";
  if (stopped_.contains(rule.kind)) return "shutting down";
  if (!rule.evicted.empty()) return rule.evicted;
  if (!access_.check(*rule.owner, *rule.device)) return "the device was leased";
  return rule.owner->ended ? "its owner went" : "";
}

Task<> RuleRegistry::lock_and_remove(RulePtr rule, std::string_view why) {
  rule->state = Rule::State::removing;
  Lock held = co_await lock(*rule);
  if (find(rule->number)) std::ignore = co_await remove(rule, why);
}

void RuleRegistry::sweep() {
  for (Rule::Kind kind : {Rule::Kind::forward, Rule::Kind::reverse}) {
    for (const RulePtr& rule : select(kind)) {
      std::string_view why = reason_to_end(*rule);
      if (!why.empty()) tasks_.add(lock_and_remove(rule, why));
    }
  }
}

void RuleRegistry::stop(Rule::Kind kind) {
  stopped_.insert(kind);
  sweep();
}

Task<> RuleRegistry::drop_reverses(std::string owner_name) {
  Filter is_own = [&](const Rule& rule) { return rule.owner->name == owner_name; };
  for (const RulePtr& rule : select(Rule::Kind::reverse, is_own)) {
    if (rule->active()) tasks_.add(lock_and_remove(rule, "kill-server"));
  }
  Deadline deadline = after(2s);
  while (!select(Rule::Kind::reverse, is_own).empty() && !passed(deadline))
    co_await erased_.wait(deadline);
}

}  // namespace adbproxy
