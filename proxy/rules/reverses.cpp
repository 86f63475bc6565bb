#include "proxy/rules/reverses.h"

#include <algorithm>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/loop/log.h"

namespace adbproxy {
namespace {

using Verb = RuleCommand::Verb;

Status check_printed_target(const std::string& target) {
  if (target.size() <= kMaxSpec && target.find_first_of(std::string_view("; \n\0", 4)) == npos &&
      parse_socket_spec(target)) {
    return {};
  }
  return error("the hook printed '{}', which is not a target such as tcp:7000", target);
}

}  // namespace

Reverses::Reverses(Fleet& fleet, Gate& gate, RuleRegistry& registry)
    : gate_(gate), registry_(registry), table_(gate, registry), linked_(table_, registry) {
  fleet.observe(this);
  fleet.observe(&linked_);
  fleet.on_eviction([this](const Eviction& eviction) {
    for (const ReversePtr& rule : table_.select(
             [&](const Reverse& r) { return eviction.hits(*r.owner, r.device->serial); })) {
      rule->evicted = eviction.why;
      rule->owner->lost(*rule);
    }
    sweep();
  });
}

Task<std::string> Reverses::run(std::string command, OwnerPtr owner, DevicePtr device,
                                Patience patience) {
  auto parsed = parse_rule_command(command);
  if (!parsed) co_return fail_reply(gate_.refuse(Refusal::malformed, owner->name, parsed.error()));
  // A client queues behind itself first, so that it has only one place in the device's queue.
  auto place = co_await registry_.client_turn(
      ReverseTable::turn_key(device) + ' ' + owner->address.text(), patience);
  if (!place) co_return fail_reply(place.error());
  auto turn = co_await registry_.client_turn(ReverseTable::turn_key(device), patience);
  if (!turn) co_return fail_reply(turn.error());
  auto reply = co_await execute(*parsed, owner, device, patience);
  if (reply) co_return *reply;
  log::warn("{} on {}: reverse:{} failed: {}", owner->name, device->serial, command,
            reply.error().text);
  co_return fail_reply(reply.error());
}

Task<Result<std::string>> Reverses::execute(const RuleCommand& command, OwnerPtr owner,
                                            DevicePtr device, Patience patience) {
  if (command.verb == Verb::list) co_return co_await list(*owner, device, patience);
  if (command.verb == Verb::add) co_return co_await add(command, owner, device, patience);
  bool all = command.verb == Verb::remove_all;
  auto own = table_.select([&](const Reverse& rule) {
    return rule.device == device && rule.owner->name == owner->name &&
           (all || rule.source == command.source);
  });
  if (own.empty() && !all) co_return listener_not_found(command.source);
  for (const ReversePtr& rule : own) {
    auto removed = co_await remove(rule, "as asked", patience);
    if (removed || (all && removed.error().kind == Error::Kind::not_found)) continue;
    co_return removed.error();
  }
  co_return std::string("OKAY");
}

// The device has the last word, since its sockets can also be changed without us.
Task<Result<std::string>> Reverses::list(const Owner& owner, DevicePtr device, Patience patience) {
  DeviceRules on_device = rules_on(device, patience);
  auto actual = co_await on_device.list();
  if (!actual) co_return actual.error();
  std::string lines;
  for (const ReversePtr& rule :
       table_.select([&](const Reverse& r) { return r.device == device; })) {
    std::string line = fmt::format("{} {} {}\n", actual->transport, rule->source, rule->target);
    std::string source = DeviceRules::spelling_of(device, rule->source);
    if (rule->owner->name == owner.name && actual->has(source, rule->device_target) &&
        lines.size() + line.size() <= kMaxFrameText) {
      lines += line;
    }
  }
  co_return frame(lines);
}

Task<Result<std::string>> Reverses::add(const RuleCommand& command, OwnerPtr owner,
                                        DevicePtr device, Patience patience) {
  if (auto allowed = owner->check_target(command.target); !allowed) {
    co_return gate_.refuse(Refusal::policy, owner->name, allowed.error());
  }
  auto draft = registry_.draft(Rule::Kind::reverse, owner, device, command);
  if (!draft) co_return draft.error();
  // In the table from the start: the first connection can overtake the device's answer.
  auto rule = std::make_shared<Reverse>(std::move(*draft));
  table_.insert(rule);
  auto port = co_await install(*rule, command.rebind, patience);
  if (!port) {
    table_.erase(*rule);
    co_return port.error();
  }
  if (!port->empty()) rule->source = "tcp:" + *port;

  for (const ReversePtr& old : table_.select([&](const Reverse& other) {
         return other.device == device && other.source == rule->source && &other != rule.get();
       })) {
    rule->place_in_list = old->place_in_list;
    co_await table_.displace(old, owner.get(), "rebound by " + owner->name);
  }
  rule->state = Reverse::State::active;
  RuleRegistry::log_added(*rule);
  if (std::string_view why = registry_.reason_to_end(*rule); !why.empty()) {
    std::ignore = co_await remove(rule, why);
    co_return error("{}", why);
  }
  co_return port->empty() ? "OKAY" : okay_reply(*port);
}

Task<Result<std::string>> Reverses::install(Reverse& rule, bool rebind, Patience patience) {
  Upstream& upstream = *rule.device->upstream;
  if (auto up = co_await upstream.wait_until_up(); !up) co_return up.error();
  rule.epoch = upstream.epoch();
  if (!upstream.link()) {
    std::function on_accept = [this, &rule](Socket socket) {
      if (auto admission = table_.admit(rule))
        rule.owner->deliver(rule, BufferedSocket(std::move(socket)), std::move(*admission));
    };
    auto entrance = co_await listeners_of(rule).open(rule.device, registry_.has_hook(), on_accept);
    if (!entrance) co_return entrance.error();
    rule.entrance = std::move(*entrance);
    rule.listener = rule.entrance->address().text();
  }
  auto printed = co_await registry_.hook_add(rule);
  if (!printed) co_return printed.error();
  auto port = co_await point_device(rule, *printed, rebind, patience);
  if (port && upstream.epoch() != rule.epoch) port = error("the upstream was lost meanwhile");
  if (!port) co_await registry_.hook_remove(rule);
  co_return port;
}

Task<Result<std::string>> Reverses::point_device(Reverse& rule, std::string printed, bool rebind,
                                                 Patience patience) {
  if (!rule.entrance) {
    rule.device_target = LinkedReverses::target_for(rule);
  } else if (!printed.empty()) {
    if (auto valid = check_printed_target(printed); !valid) co_return valid.error();
    rule.device_target = printed;
  } else {
    auto reachable = co_await listeners_of(rule).check_reachable(rule.device);
    if (!reachable) co_return reachable.error();
    rule.device_target = rule.entrance->address().spec();
  }
  RuleCommand command{Verb::add, rule.source, rule.device_target, rebind};
  DeviceRules on_device = rules_on(rule.device, patience);
  std::function is_abandoned = [&](std::string_view old) {
    return listeners_of(rule).is_abandoned(old);
  };
  co_return co_await on_device.add(command, is_abandoned);
}

DeviceRules Reverses::rules_on(const DevicePtr& device, Patience patience) const {
  RuleList books{"(reverse)", {}};
  for (const ReversePtr& rule : table_.select([&](const Reverse& r) {
         return r.device == device && r.state != Reverse::State::adding;
       })) {
    books.rules.emplace(DeviceRules::spelling_of(device, rule->source), rule->device_target);
  }
  return {device, std::move(patience), std::move(books)};
}

ReverseListeners& Reverses::listeners_of(const Rule& rule) {
  return listeners_.try_emplace(rule.device->upstream, *rule.device->upstream, gate_).first->second;
}

// The rule ends here even if the device cannot be told: its socket then leads nowhere.
Task<Status> Reverses::remove(ReversePtr rule, std::string_view why, Patience patience) {
  rule->state = Reverse::State::removing;
  Status removed;
  if (rule->device->here()) {
    DeviceRules on_device = rules_on(rule->device, patience);
    removed = co_await on_device.remove(rule->source, rule->device_target);
  }
  co_await table_.forget(rule, why);
  co_return removed;
}

Task<> Reverses::remove_later(ReversePtr rule, std::string_view why) {
  rule->state = Reverse::State::removing;
  auto turn = co_await registry_.own_turn(ReverseTable::turn_key(rule->device));
  if (table_.find(rule->number)) std::ignore = co_await remove(rule, why);
}

void Reverses::sweep() {
  for (const ReversePtr& rule : table_.select(&Reverse::active)) {
    std::string_view why = registry_.reason_to_end(*rule);
    if (!why.empty()) tasks_.add(remove_later(rule, why));
  }
}

Task<> Reverses::drop(std::string owner_name) {
  auto own = [&](const Reverse& rule) { return rule.owner->name == owner_name; };
  for (const ReversePtr& rule : table_.select(own)) {
    if (rule->active()) tasks_.add(remove_later(rule, "kill-server"));
  }
  for (Deadline deadline = after(2s); !table_.select(own).empty() && !passed(deadline);) {
    co_await table_.erased.wait(deadline);
  }
}

std::vector<const Rule*> Reverses::rules() const {
  std::vector<const Rule*> rules;
  for (const ReversePtr& rule : table_.select(&Reverse::active)) rules.push_back(rule.get());
  return rules;
}

}  // namespace adbproxy
