#include "proxy/rules/forwards.h"

#include <algorithm>

#include "protocol/frame.h"
#include "proxy/loop/log.h"

namespace adbproxy {

namespace {

using Verb = RuleCommand::Verb;

}  // namespace

Forwards::Forwards(Fleet& fleet, Gate& gate, Relays& relays, RuleRegistry& registry,
                   PortRange reserved)
    : fleet_(fleet),
      gate_(gate),
      relays_(relays),
      registry_(registry),
      ports_(reserved, [this](const auto& arrival, Socket s) { accept(arrival, std::move(s)); }) {
  fleet.observe(this);
  fleet.on_eviction([this](const Eviction& eviction) {
    for (auto& [key, rule] : table_) {
      if (eviction.hits(*rule.owner, rule.device->serial)) rule.evicted = eviction.why;
    }
    sweep();
  });
}

Task<Result<std::string>> Forwards::run(RuleCommand command, OwnerPtr owner, Ip dialled,
                                        DevicePtr device, Patience patience) {
  Ip client = owner->address;
  if (command.verb == Verb::list) co_return okay_reply(list(client));
  auto turn = co_await registry_.client_turn(client.text(), patience);
  if (!turn) co_return turn.error();
  if (command.verb == Verb::add) co_return co_await add(command, owner, dialled, device);

  // Without a source, this is the client's first rule.
  Key key(client, command.source);
  if (command.verb == Verb::remove && !table_.contains(key)) {
    co_return listener_not_found(command.source);
  }
  for (auto place = table_.lower_bound(key); place != table_.end() && place->first.first == client;
       place = table_.lower_bound(key)) {
    co_await remove(place, "as asked");
    if (command.verb == Verb::remove) break;
  }
  co_return std::string("OKAYOKAY");
}

Task<Result<std::string>> Forwards::add(const RuleCommand& command, OwnerPtr owner, Ip dialled,
                                        DevicePtr device) {
  if (!is_device_service(command.target)) {
    co_return gate_.refuse(Refusal::policy, owner->name,
                           error("the target '{}' is not on the device", command.target));
  }
  auto rule = registry_.draft(Rule::Kind::forward, owner, device, command);
  if (!rule) co_return rule.error();
  auto binding = ports_.bind(command.source, owner->address, dialled);
  if (!binding) co_return binding.error();
  Forward forward{std::move(*rule), std::move(*binding)};
  forward.source = forward.binding.source;
  forward.listener = forward.binding.listeners.front()->address().text();

  Key key(owner->address, forward.source);
  const Forward* old = table_.contains(key) ? &table_.at(key) : nullptr;
  if (old != nullptr && !command.rebind) co_return cannot_rebind();
  if (auto hooked = co_await swap_hooks(old, forward); !hooked) co_return hooked.error();
  if (old != nullptr) {
    RuleRegistry::log_removed(*old, "rebound");
    forward.place_in_list = old->place_in_list;
  }
  RuleRegistry::log_added(forward);
  uint16_t port = forward.binding.listeners.front()->address().port();
  auto place = table_.insert_or_assign(key, std::move(forward)).first;

  // The hook may have taken a while.
  if (std::string_view why = registry_.reason_to_end(place->second); !why.empty()) {
    co_await remove(place, why);
    co_return error("{}", why);
  }
  co_return old != nullptr || port == 0 ? "OKAYOKAY" : "OKAY" + okay_reply(std::to_string(port));
}

// Both rules have the same listener, so a hook must hear of the old one's end first.
Task<Status> Forwards::swap_hooks(const Forward* old, const Forward& forward) {
  if (old != nullptr) co_await registry_.hook_remove(*old);
  auto added = co_await registry_.hook_add(forward);
  if (added) co_return Status{};
  if (old != nullptr) std::ignore = co_await registry_.hook_add(*old);
  co_return added.error();
}

Task<> Forwards::remove(Table::iterator place, std::string_view why) {
  Rule rule = std::move(place->second);
  table_.erase(place);
  RuleRegistry::log_removed(rule, why);
  co_await registry_.hook_remove(rule);
}

void Forwards::sweep() {
  std::vector<Key> ended;
  for (const auto& [key, forward] : table_) {
    if (!registry_.reason_to_end(forward).empty()) ended.push_back(key);
  }
  for (const Key& key : ended) tasks_.add(remove_ended(key));
}

Task<> Forwards::remove_ended(Key key) {
  auto turn = co_await registry_.own_turn(key.first.text());
  auto place = table_.find(key);
  if (place == table_.end()) co_return;
  std::string_view why = registry_.reason_to_end(place->second);
  if (!why.empty()) co_await remove(place, why);
}

std::vector<const Rule*> Forwards::rules() const {
  std::vector<const Rule*> rules;
  for (const auto& [key, forward] : table_) {
    if (registry_.reason_to_end(forward).empty()) rules.push_back(&forward);
  }
  std::ranges::sort(rules, {}, &Rule::place_in_list);
  return rules;
}

std::string Forwards::list(const Ip& client) const {
  std::string lines;
  for (const Rule* rule : rules()) {
    if (rule->owner->address != client) continue;
    std::string line = fmt::format("{} {} {}\n", rule->device->serial, rule->source, rule->target);
    if (lines.size() + line.size() <= kMaxFrameText) lines += line;
  }
  return lines;
}

void Forwards::accept(const ForwardPorts::Arrival& arrival, Socket socket) {
  auto admission = gate_.admit(arrival.peer);
  if (!admission) return;
  auto place = table_.find({admission->client(), arrival.source});
  if (place == table_.end() || !place->second.binding.covers(arrival)) {
    gate_.refuse(Refusal::policy, arrival.peer.text(),
                 error("the forward {} belongs to another client", arrival.source));
    return;
  }
  const Forward& forward = place->second;
  admission->open(*forward.owner, forward.device->serial, forward.text());
  tasks_.add(connect(BufferedSocket(std::move(socket)), std::move(*admission), forward.owner,
                     forward.device, forward.target));
}

Task<> Forwards::connect(BufferedSocket client, Admission admission, OwnerPtr owner,
                         DevicePtr device, std::string target) {
  auto stream = co_await fleet_.open(*owner, device, target, while_connected(client.socket));
  if (stream) co_return relays_.start(std::move(client), std::move(*stream), std::move(admission));
  // Tools poll a forward until its target listens, so the device's own "closed" is no news.
  if (!stream.error().is_answer()) {
    log::warn("{} on {}: cannot open {}: {}", admission.client().text(), device->serial, target,
              stream.error().text);
  }
  admission.end("not opened: " + stream.error().text);
  relays_.close(std::move(client), std::move(admission));
}

}  // namespace adbproxy
