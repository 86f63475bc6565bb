#include "proxy/lab/host/link_reverses.h"

#include <fmt/format.h>

#include <algorithm>
#include <functional>
#include <utility>

#include "protocol/rule_command.h"
#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/rules/device_rules.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/lab/fleet/outages.h"
#include "proxy/lab/fleet/receipts.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/link.h"

namespace adbproxy {

// Only a device behind a link outlasts its upstream's epoch.
static bool needs_restoring(const Rule& rule) {
  return rule.epoch != 0 && rule.epoch != rule.device->upstream->epoch() && rule.device->here();
}

LinkReverses::LinkReverses(const Parts& parts) : parts_(parts) {
  parts.reverses.set_other_route(*this);
  parts.fleet.observe(this);
  for (LabUpstream& upstream : parts.fleet.upstreams())
    upstream.link().on_message =
        std::bind_front(&LinkReverses::take_message, this, std::cref(upstream));
}

Task<Status> LinkReverses::open(Rule& /*rule*/, bool /*for_hook*/, OnStream /*on_stream*/) {
  co_return Status{};
}

// The other proxy hands this back with each connection. Only the number counts, and the rest is for
// those who read that proxy's page.
Task<Result<std::string>> LinkReverses::target_for(const Rule& rule, std::string /*printed*/) {
  std::string label = fmt::format("{}#{}", rule.target.substr(0, 200), rule.number);
  std::ranges::replace(label, ' ', '_');
  co_return label;
}

// A lab can name only a target that we gave to that very lab.
void LinkReverses::take_message(const Upstream& from, const LinkMessage& message) {
  auto number = parse_number<uint64_t>(message.target.substr(message.target.rfind('#') + 1));
  RulePtr rule = parts_.rules.find(number.value_or(0));
  if (!rule || rule->device->upstream != &from || rule->device_target != message.target) return;
  tasks_.add(message.verb == LinkMessage::Verb::open ? claim(rule, message.token)
                                                     : give_up(rule, "rebound by another client"));
}

// Claims run side by side, and are delivered in the device's order, as scrcpy needs.
Task<> LinkReverses::claim(RulePtr rule, std::string token) {
  auto admission = parts_.reverses.admit(*rule);
  if (!admission) co_return;
  auto queueing = deliveries_.take(std::to_string(rule->number));
  auto call = co_await rule->device->upstream->call();
  if (!call) co_return;
  Link::assign(*call->peer().stream, rule->device->id);
  LinkRequest request{LinkRequest::Verb::claim, token};
  auto claimed = co_await call->ask(request.text());
  auto turn = co_await queueing;
  if (!rule->evicted.empty()) co_return;
  if (claimed) co_return rule->owner->deliver(*rule, call->take_stream(), std::move(*admission));
  log::warn("lost a connection to {}: {}", rule->text(), claimed.error().text);
}

Task<> LinkReverses::give_up(RulePtr rule, std::string why) {
  rule->epoch = 0;
  auto lock = co_await parts_.rules.lock(*rule);
  if (parts_.rules.find(rule->number)) co_await parts_.reverses.displace(rule, why);
}

void LinkReverses::devices_changed() {
  for (const RulePtr& rule : parts_.rules.select(Rule::Kind::reverse, needs_restoring)) {
    if (!restoring_.contains(rule->number)) tasks_.add(restore(rule));
  }
}

// A lab drops a link's reverses with the link, so after an outage each is added again. This takes
// no lock, since a command that has the lock may be waiting for it.
Task<> LinkReverses::restore(RulePtr rule) {
  restoring_.insert(rule->number);
  ScopeExit is_over([&] { restoring_.erase(rule->number); });
  ScopeExit commands_wait = parts_.fleet.outages.restoring_reverse(*rule->device);
  RuleCommand command{RuleCommand::Verb::add, rule->source, rule->device_target};
  command.rebind = false;  // whoever took the socket while we were away keeps it
  DeviceRequest request{"reverse:" + command.text(), kDeviceTime};
  while (needs_restoring(*rule)) {
    uint64_t epoch = epoch_of(*rule->device);
    auto call =
        co_await parts_.fleet.outages.request(rule->device, request, Outages::Wait::but_reverses);
    DeviceRules::Answer answer = call ? DeviceRules::Answer() : call.error();
    if (call) answer = co_await DeviceRules::read_answer(*call, command, kDeviceTime);
    if (answer && *answer) {
      if (rule->epoch != 0) rule->epoch = rule->device->upstream->epoch();
      co_return RuleRegistry::log_change(*rule, "restored");
    }
    Error failure = answer ? answer->error() : answer.error();
    // If it was the link that broke again, we hear so in a moment, and the next link restores it.
    if (failure.kind != Error::Kind::cannot_rebind) co_await sleep_for(1s);
    if (needs_restoring(*rule) && epoch_of(*rule->device) == epoch)
      tasks_.add(give_up(rule, "not restored: " + failure.text));
  }
}

}  // namespace adbproxy
