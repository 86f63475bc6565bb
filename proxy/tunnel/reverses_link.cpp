// The half of Reverses that is the client's end of a link.
#include <algorithm>

#include "protocol/text.h"
#include "proxy/loop/log.h"
#include "proxy/tunnel/reverses.h"

namespace adbproxy {

// The other proxy hands this back with each connection. Only the number counts.
std::string Reverses::link_target(const Rule& rule) {
  std::string label = rule.target.substr(0, 200);
  std::ranges::replace(label, ' ', '_');
  return fmt::format("{}#{}", label, rule.number);
}

void Reverses::link_message(const LinkMessage& message) {
  auto number = parse_number<uint64_t>(message.target.substr(message.target.rfind('#') + 1));
  auto place = table_.find(number.value_or(0));
  if (place == table_.end() || place->second->device_target != message.target) return;
  bool open = message.verb == LinkMessage::Verb::open;
  jobs_.add(open ? claim(place->second, message.token) : give_up(place->second));
}

Task<> Reverses::claim(ReversePtr rule, std::string token) {
  auto visit = admit(*rule);
  if (!visit) co_return;
  auto call = co_await upstream_.call();
  if (!call) co_return;
  LinkRequest request{LinkRequest::Verb::claim, token};
  auto claimed = co_await call->ask(request.text());
  if (claimed) co_return rule->owner->deliver(*rule, std::move(call->peer()), std::move(*visit));
  log::warn("lost a connection to {}: {}", rule->text(), claimed.error().text);
}

Task<> Reverses::give_up(ReversePtr rule) {
  auto turn = co_await ledger_.own_turn(turn_key(rule->device));
  if (table_.contains(rule->number)) co_await displace(rule, nullptr, "rebound by another client");
}

void Reverses::link_opened() {
  for (const ReversePtr& rule :
       select([](const Reverse& r) { return r.state == Reverse::State::active; })) {
    jobs_.add(restore(rule));
  }
}

// It does not rebind: whoever took the socket while we were away keeps it.
Task<> Reverses::restore(ReversePtr rule) {
  uint64_t epoch = upstream_.epoch();
  auto current = [&] { return upstream_.linked() && upstream_.epoch() == epoch; };
  auto turn = co_await ledger_.own_turn(turn_key(rule->device));
  if (rule->state != Reverse::State::active || !current()) co_return;
  auto restored = co_await point_device(*rule, std::string(), false);
  if (restored) {
    log::info("{} on {}: restored {}", rule->owner->name, rule->device->serial, rule->text());
    co_return;
  }
  // If it was the link that broke again, we hear so in a moment, and the next one restores it.
  if (restored.error().text != cannot_rebind().text) co_await sleep_for(1s);
  if (current()) co_await displace(rule, nullptr, "not restored: " + restored.error().text);
}

}  // namespace adbproxy
