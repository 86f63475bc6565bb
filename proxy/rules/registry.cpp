#include "proxy/rules/registry.h"

#include "proxy/loop/child.h"
#include "proxy/loop/log.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxRulesForOne = 512;
constexpr Duration kHookTime = 10s;

Task<Result<std::string>> run_hook(const std::string& program, const char* event,
                                   const Rule& rule) {
  return run_program("hook", {program, event, rule.kind_name()},
                     {{"ADBPROXY_RULE", std::to_string(rule.number)},
                      {"ADBPROXY_SERIAL", rule.device->serial},
                      {"ADBPROXY_CLIENT", rule.owner->address.text()},
                      {"ADBPROXY_LOCAL", rule.local()},
                      {"ADBPROXY_REMOTE", rule.remote()},
                      {"ADBPROXY_LISTENER", rule.listener}},
                     kHookTime);
}

}  // namespace

RuleRegistry::RuleRegistry(Gate& gate, Fleet& fleet, size_t max_rules, std::string hook)
    : gate_(gate),
      fleet_(fleet),
      rules_("forwards and reverses", "remove some", max_rules, kMaxRulesForOne),
      hook_(std::move(hook)) {}

Result<Rule> RuleRegistry::draft(Rule::Kind kind, OwnerPtr owner, DevicePtr device,
                                 const RuleCommand& command) {
  if (stopping_) return error("shutting down");
  auto slot = rules_.take(owner->address);
  if (!slot) return gate_.refuse(Refusal::limit, owner->name, slot.error());
  return Rule{kind,           ++last_number_, std::move(owner), std::move(device),
              command.source, command.target, std::string(),    std::move(*slot)};
}

Task<Result<std::string>> RuleRegistry::hook_add(const Rule& rule) {
  if (!has_hook()) co_return std::string();
  co_return co_await run_hook(hook_, "add", rule);
}

Task<> RuleRegistry::hook_remove(const Rule& rule) {
  if (!has_hook()) co_return;
  auto ran = co_await run_hook(hook_, "remove", rule);
  if (!ran)
    log::warn("after removing {} of {}: {}", rule.text(), rule.owner->name, ran.error().text);
}

void RuleRegistry::log_added(const Rule& rule) {
  log::info("{} on {}: added {}", rule.owner->name, rule.device->serial, rule.text());
}

void RuleRegistry::log_removed(const Rule& rule, std::string_view why) {
  log::info("{} on {}: removed {} ({})", rule.owner->name, rule.device->serial, rule.text(), why);
}

std::string_view RuleRegistry::reason_to_end(const Rule& rule) const {
  if (rule.device->gone()) return "the device went";
  if (stopping_) return "shutting down";
  if (!rule.evicted.empty()) return rule.evicted;
  if (!fleet_.check(*rule.owner, *rule.device)) return "the device was leased";
  return rule.owner->ended ? "its owner went" : "";
}

Task<Result<std::unique_ptr<KeyedMutex::Lock>>> RuleRegistry::client_turn(std::string key,
                                                                          Patience patience) {
  auto turn = co_await turns_.take(std::move(key), patience);
  if (!turn) co_return error("earlier changes to rules have not finished");
  co_return std::move(turn);
}

}  // namespace adbproxy
