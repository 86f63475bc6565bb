#include "proxy/core/rules/reverses.h"

#include <algorithm>
#include <functional>
#include <utility>

#include "protocol/frame.h"
#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/rules/device_rules.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/device_access.h"

namespace adbproxy {

constexpr bool kRebind = true;

Task<std::string> Reverses::run(std::string command, OwnerPtr owner, DevicePtr device,
                                Patience patience) {
  auto parsed = parse_rule_command(command);
  if (!parsed) co_return fail_reply(gate_.refuse(Refusal::malformed, owner->name, parsed.error()));
  if (auto back = co_await wait_for_lab(device); !back) co_return fail_reply(back.error());
  // A client queues behind itself first, so that it has only one place in the device's queue.
  std::string name = RuleRegistry::lock_name(device);
  auto own_lock = co_await registry_.lock(name + ' ' + owner->address.text(), patience);
  if (!own_lock) co_return fail_reply(own_lock.error());
  auto lock = co_await registry_.lock(name, patience);
  if (!lock) co_return fail_reply(lock.error());
  auto reply = co_await execute(*parsed, owner, device, patience);
  if (reply) co_return *reply;
  log::warn("{} on {}: reverse:{} failed: {}", owner->name, device->serial, command,
            reply.error().text);
  co_return fail_reply(reply.error());
}

Task<Result<std::string>> Reverses::execute(const RuleCommand& command, OwnerPtr owner,
                                            DevicePtr device, Patience patience) {
  if (command.verb == RuleCommand::Verb::add) {
    if (auto allowed = owner->check_target(command.target); !allowed)
      co_return gate_.refuse(Refusal::policy, owner->name, allowed.error());
    auto rule = registry_.draft(Rule::Kind::reverse, owner, device, command);
    if (!rule) co_return rule.error();
    co_return co_await add(*rule, command.rebind, patience);
  }
  auto own = registry_.select(Rule::Kind::reverse, [&](const Rule& rule) {
    return rule.device == device && rule.owner->name == owner->name;
  });
  if (command.verb != RuleCommand::Verb::list) {
    auto removed = co_await registry_.remove_as_asked(command, own, patience);
    co_return removed ? Result<std::string>("OKAY") : removed.error();
  }
  // The device has the last word on the list, since its sockets can also be changed without us.
  DeviceRules on_device = registry_.reverses_on(device, patience);
  auto actual = co_await on_device.list();
  if (!actual) co_return actual.error();
  // If the lab has restarted meanwhile, the rules are restored before the next command.
  bool is_restoring = device->upstream->holds_back(*device);
  std::string lines;
  for (const RulePtr& rule : own) {
    std::string line = fmt::format("{} {} {}\n", actual->transport, rule->source, rule->target);
    bool stands =
        is_restoring || actual->has(on_device.spelling_of(rule->source), rule->device_target);
    if (stands && lines.size() + line.size() <= kMaxFrameText) lines += line;
  }
  co_return frame(lines);
}

Task<Result<std::string>> Reverses::add(RulePtr rule, bool rebind, Patience patience) {
  auto port = co_await install(*rule, rebind, patience);
  if (!port) {
    registry_.erase(*rule);
    co_return port.error();
  }
  if (!port->empty()) rule->source = "tcp:" + *port;
  auto rivals = registry_.select(Rule::Kind::reverse, [&](const Rule& other) {
    return &other != &*rule && other.device == rule->device && other.source == rule->source;
  });
  for (const RulePtr& old : rivals) {
    rule->place_in_list = old->place_in_list;
    co_await displace(old, "rebound by " + rule->owner->name, rule->owner.get());
  }
  if (auto active = co_await registry_.activate(rule); !active) co_return active.error();
  co_return port->empty() ? "OKAY" : okay_reply(*port);
}

// Opens our listener, runs the hook and tells the device. Gives the port that the device opened, if
// it names one.
Task<Result<std::string>> Reverses::install(Rule& rule, bool rebind, Patience patience) {
  Upstream& upstream = *rule.device->upstream;
  rule.epoch = upstream.epoch();
  if (!upstream.was_proxy()) {
    Listener::OnAccept deliver = [this, &rule](Socket socket, const Ip& /*peer*/) {
      auto admission = admit(rule);
      if (!admission) return;
      BufferedStream server(std::move(socket));
      if (!rule.owner->link.empty() && rule.device->upstream->awaits(*rule.device))
        confirm_end(server, rule.device);
      rule.owner->deliver(rule, std::move(server), std::move(*admission));
    };
    auto listener = co_await listeners_of(rule).open(rule.device, registry_.has_hook(), deliver);
    if (!listener) co_return listener.error();
    rule.listener_address = rule.listeners.emplace_back(std::move(*listener))->address().text();
  }
  auto printed = co_await registry_.hook_add(rule);
  if (!printed) co_return printed.error();
  auto port = co_await point_device(rule, *printed, rebind, patience);
  // The link that had the rule has broken meanwhile, and the lab has dropped it.
  while (port && upstream.epoch() != rule.epoch && upstream.awaits(*rule.device)) {
    rule.epoch = upstream.epoch();
    port = co_await point_device(rule, *printed, kRebind, patience);
  }
  if (port && upstream.epoch() != rule.epoch) port = error("the upstream was lost meanwhile");
  if (!port) co_await registry_.hook_remove(rule);
  co_return port;
}

// `printed` is the hook's output: a target that it has made to lead to our listener, or nothing.
Task<Result<std::string>> Reverses::point_device(Rule& rule, std::string printed, bool rebind,
                                                 Patience patience) {
  if (rule.listeners.empty()) {
    // The other proxy hands this back with each connection. Only the number counts, and the rest is
    // for those who read that proxy's page.
    rule.device_target = fmt::format("{}#{}", rule.target.substr(0, 200), rule.number);
    std::ranges::replace(rule.device_target, ' ', '_');
  } else if (!printed.empty()) {
    bool splits_request = printed.find_first_of("; \n") != npos || printed.find('\0') != npos;
    if (printed.size() > kMaxSpec || splits_request || !parse_socket_spec(printed))
      co_return error("the hook printed '{}', which is not a target such as tcp:7000", printed);
    rule.device_target = printed;
  } else {
    auto reachable = co_await listeners_of(rule).check_reachable(rule.device);
    if (!reachable) co_return reachable.error();
    rule.device_target = rule.listeners.front()->address().spec();
  }
  RuleCommand command{RuleCommand::Verb::add, rule.source, rule.device_target, rebind};
  DeviceRules on_device = registry_.reverses_on(rule.device, patience);
  auto is_abandoned = std::bind_front(&ReverseListeners::is_abandoned, &listeners_of(rule));
  co_return co_await on_device.add(command, is_abandoned);
}

// Ends a rule whose socket on the device now leads elsewhere. Its owner is told, unless it was `by`
// its own doing.
Task<> Reverses::displace(RulePtr rule, std::string why, const Owner* by) {
  if (rule->owner.get() != by) rule->owner->lost(*rule);
  return registry_.forget(rule, std::move(why));
}

// A connection that the device made counts against its rule's owner.
Result<Admission> Reverses::admit(const Rule& rule) {
  if (rule.owner->ended || !rule.evicted.empty()) return error("its owner went");
  auto admission = gate_.admit_for(*rule.owner);
  if (admission) admission->open(*rule.owner, rule.device->serial, rule.text());
  return admission;
}

ReverseListeners& Reverses::listeners_of(const Rule& rule) {
  return listeners_.try_emplace(rule.device->upstream, *rule.device->upstream, gate_).first->second;
}

// A lab can name only a target that we gave to that very lab.
void Reverses::link_message(const Upstream& from, const LinkMessage& message) {
  auto number = parse_number<uint64_t>(message.target.substr(message.target.rfind('#') + 1));
  RulePtr rule = registry_.find(number.value_or(0));
  if (!rule || rule->device->upstream != &from || rule->device_target != message.target) return;
  tasks_.add(message.verb == LinkMessage::Verb::open ? claim(rule, message.token) : give_up(rule));
}

// Claims run side by side, and are delivered in the device's order, as scrcpy needs.
Task<> Reverses::claim(RulePtr rule, std::string token) {
  auto admission = admit(*rule);
  if (!admission) co_return;
  auto queueing = deliveries_.take(std::to_string(rule->number));
  auto call = co_await rule->device->upstream->call();
  if (!call) co_return;
  LinkRequest request{LinkRequest::Verb::claim, token};
  auto claimed = co_await call->ask(request.text());
  auto turn = co_await queueing;
  if (!rule->evicted.empty()) co_return;
  if (claimed) co_return rule->owner->deliver(*rule, call->take_stream(), std::move(*admission));
  log::warn("lost a connection to {}: {}", rule->text(), claimed.error().text);
}

Task<> Reverses::give_up(RulePtr rule) {
  auto lock = co_await registry_.lock(*rule);
  if (registry_.find(rule->number)) co_await displace(rule, "rebound by another client");
}

// Only a device behind a link outlasts its upstream's epoch.
void Reverses::devices_changed() {
  for (const RulePtr& rule : registry_.select(Rule::Kind::reverse)) {
    uint64_t epoch = rule->device->upstream->epoch();
    if (!rule->device->here() || rule->epoch == epoch) continue;
    rule->epoch = epoch;
    tasks_.add(restore(rule));
  }
}

// A lab drops a link's reverses with the link, so after an outage each is added again.
Task<> Reverses::restore(RulePtr rule) {
  std::shared_ptr<void> commands_wait = rule->device->upstream->hold_back(*rule->device);
  auto is_current = [&, epoch = rule->epoch] {
    return rule->active() && rule->device->here() && rule->epoch == epoch;
  };
  auto lock = co_await registry_.lock(*rule);
  if (!is_current()) co_return;
  RuleCommand command{RuleCommand::Verb::add, rule->source, rule->device_target};
  command.rebind = false;  // whoever took the socket while we were away keeps it
  DeviceRules on_device(rule->device, kDeviceTime);
  auto restored = co_await on_device.add(command);
  if (restored) co_return RuleRegistry::log_change(*rule, "restored");
  // If it was the link that broke again, we hear so in a moment, and the next one restores it.
  if (restored.error().kind != Error::Kind::cannot_rebind) co_await sleep_for(1s);
  if (is_current()) co_await displace(rule, "not restored: " + restored.error().text);
}

}  // namespace adbproxy
