#include "proxy/core/rules/reverses.h"

#include <functional>
#include <utility>

#include "protocol/frame.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/rules/device_rules.h"

namespace adbproxy {

Task<std::string> Reverses::run(std::string command, OwnerPtr owner, DevicePtr device,
                                Patience patience) {
  auto parsed = parse_rule_command(command);
  if (!parsed) co_return fail_reply(gate_.refuse(Refusal::malformed, owner->name, parsed.error()));
  if (auto back = co_await access_.wait_for(device); !back) co_return fail_reply(back.error());
  // The first lock is the client's own, so that only one of its commands waits for the device's.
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
  std::string lines;
  for (const RulePtr& rule : own) {
    std::string line = fmt::format("{} {} {}\n", actual->transport, rule->source, rule->target);
    bool stands = actual->has(on_device.spelling_of(rule->source), rule->device_target);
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

// Opens the rule's route, runs the hook and tells the device. Gives the port that the device
// opened, if it names one.
Task<Result<std::string>> Reverses::install(Rule& rule, bool rebind, Patience patience) {
  ReverseRoute::OnStream deliver = [this, &rule](BufferedStream stream) {
    if (auto admission = admit(rule))
      rule.owner->deliver(rule, std::move(stream), std::move(*admission));
  };
  if (Status opened = co_await route_of(rule).open(rule, registry_.has_hook(), deliver); !opened)
    co_return opened.error();
  auto printed = co_await registry_.hook_add(rule);
  if (!printed) co_return printed.error();
  auto port = co_await point_device(rule, *printed, rebind, patience);
  if (!port) co_await registry_.hook_remove(rule);
  co_return port;
}

Task<Result<std::string>> Reverses::point_device(Rule& rule, std::string printed, bool rebind,
                                                 Patience patience) {
  ReverseRoute& route = route_of(rule);
  auto target = co_await route.target_for(rule, printed);
  if (!target) co_return target.error();
  rule.device_target = *target;
  RuleCommand command{RuleCommand::Verb::add, rule.source, rule.device_target, rebind};
  DeviceRules on_device = registry_.reverses_on(rule.device, patience);
  auto is_abandoned = std::bind_front(&ReverseRoute::is_abandoned, &route);
  auto port = co_await on_device.add(command, is_abandoned);
  if (port) rule.epoch = rule.device->upstream->epoch();
  co_return port;
}

ReverseRoute& Reverses::route_of(const Rule& rule) {
  Upstream& upstream = *rule.device->upstream;
  if (upstream.server() == nullptr) return *other_route_;
  return listeners_.try_emplace(&upstream, upstream, access_, gate_).first->second;
}

Task<> Reverses::displace(RulePtr rule, std::string why, const Owner* by) {
  if (rule->owner.get() != by) rule->owner->lost(*rule);
  return registry_.forget(rule, std::move(why));
}

Result<Admission> Reverses::admit(const Rule& rule) {
  if (rule.owner->ended || !rule.evicted.empty()) return error("its owner went");
  auto admission = gate_.admit_for(*rule.owner);
  if (admission) admission->open(*rule.owner, rule.device->serial, rule.text());
  return admission;
}

}  // namespace adbproxy
