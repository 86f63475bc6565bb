#include "proxy/rules/linked_reverses.h"

#include <algorithm>

#include "protocol/text.h"
#include "proxy/loop/log.h"
#include "proxy/rules/device_rules.h"

namespace adbproxy {

std::string LinkedReverses::target_for(const Rule& rule) {
  std::string label = rule.target.substr(0, 200);
  std::ranges::replace(label, ' ', '_');
  return fmt::format("{}#{}", label, rule.number);
}

void LinkedReverses::link_message(const Upstream& from, const LinkMessage& message) {
  auto number = parse_number<uint64_t>(message.target.substr(message.target.rfind('#') + 1));
  ReversePtr rule = table_.find(number.value_or(0));
  if (!rule || rule->device->upstream != &from || rule->device_target != message.target) return;
  tasks_.add(message.verb == LinkMessage::Verb::open ? claim(rule, message.token) : give_up(rule));
}

Task<> LinkedReverses::claim(ReversePtr rule, std::string token) {
  auto admission = table_.admit(*rule);
  if (!admission) co_return;
  auto call = co_await rule->device->upstream->call();
  if (!call) co_return;
  LinkRequest request{LinkRequest::Verb::claim, token};
  auto claimed = co_await call->ask(request.text());
  if (!rule->evicted.empty()) co_return;
  if (claimed)
    co_return rule->owner->deliver(*rule, std::move(call->peer()), std::move(*admission));
  log::warn("lost a connection to {}: {}", rule->text(), claimed.error().text);
}

Task<> LinkedReverses::give_up(ReversePtr rule) {
  auto turn = co_await registry_.own_turn(ReverseTable::turn_key(rule->device));
  if (!table_.find(rule->number)) co_return;
  co_await table_.displace(rule, nullptr, "rebound by another client");
}

// Only a device behind a link outlasts its upstream's epoch.
void LinkedReverses::devices_changed() {
  for (const ReversePtr& rule : table_.select([](const Reverse& r) {
         return r.active() && r.device->here() && r.epoch != r.device->upstream->epoch();
       })) {
    rule->epoch = rule->device->upstream->epoch();
    tasks_.add(restore(rule));
  }
}

// It does not rebind: whoever took the socket while we were away keeps it.
Task<> LinkedReverses::restore(ReversePtr rule) {
  auto current = [&, epoch = rule->epoch] {
    return rule->active() && rule->device->here() && rule->epoch == epoch;
  };
  auto turn = co_await registry_.own_turn(ReverseTable::turn_key(rule->device));
  if (!current()) co_return;
  RuleCommand command{RuleCommand::Verb::add, rule->source, rule->device_target, false};
  DeviceRules on_device(rule->device, kDeviceTime);
  auto restored = co_await on_device.add(command, nullptr);
  if (restored) {
    log::info("{} on {}: restored {}", rule->owner->name, rule->device->serial, rule->text());
    co_return;
  }
  // If it was the link that broke again, we hear so in a moment, and the next one restores it.
  if (restored.error().kind != Error::Kind::cannot_rebind) co_await sleep_for(1s);
  if (current()) co_await table_.displace(rule, nullptr, "not restored: " + restored.error().text);
}

}  // namespace adbproxy
