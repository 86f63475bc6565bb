// The LabServer's steps for what only another adbproxy asks.
#include <algorithm>
#include <memory>
#include <string>
#include <tuple>
#include <utility>

#include "protocol/frame.h"
#include "protocol/request.h"
#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/gate/budget.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/server/conversation.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/device_watch.h"
#include "proxy/lab/fleet/holds.h"
#include "proxy/lab/host/lab_server.h"
#include "proxy/lab/lease/survey.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {

static Result<Then> taken(const Status& status) {
  return status ? Result<Then>(Then::done) : status.error();
}

Step LabServer::link_request(Conversation& conversation, const Request& request) {
  using Verb = LinkRequest::Verb;
  auto parsed = parse_link_request(request.command);
  if (!parsed) co_return co_await conversation.refuse(Refusal::malformed, parsed.error());
  Verb verb = parsed->verb;
  // A hub may ask for its leases before it has a link.
  bool needs_link = !parsed->is_greeting() && verb != Verb::probe && verb != Verb::leases;
  if (needs_link && !is_on_link(conversation))
    co_return co_await conversation.refuse(Refusal::malformed, upgrade_advice());
  if (is_stopping_ && verb != Verb::claim && verb != Verb::probe) {
    // It must wait for our successor. A refused step tells its proxy that the command has not run,
    // but any other refusal would be taken for final.
    if (verb == Verb::as || verb == Verb::held) co_return restart();
    conversation.client.stream->cut_off(restart());
    co_return Then::done;
  }
  std::string token =
      conversation.who.key + parsed->argument;  // it works only with the key that made it
  switch (verb) {
    case Verb::probe: co_return co_await probe(conversation, parsed->argument);
    case Verb::as:
    case Verb::held: co_return co_await act_for(conversation, token, verb == Verb::held);
    case Verb::leases:
    case Verb::survey: co_return co_await leases(conversation, verb, token);
    case Verb::link:
      // A control stream lasts, and takes none of the adb server's files.
      if (conversation.admission.is_spare())
        std::ignore = conversation.admission.move_to(lease_streams_);
      co_return taken(co_await owners_.open(token, conversation.who, conversation.client,
                                            conversation.admission));
    case Verb::claim: co_return taken(owners_.claim(token, conversation.client));
    case Verb::join: co_return taken(co_await join(conversation, *parsed));
    default: co_return taken(carry_link(conversation, *parsed));
  }
}

Step LabServer::probe(Conversation& conversation, std::string path) const {
  if (Trace* trace = conversation.admission.trace()) trace->keep_quiet();
  if (auto clear = co_await parts_.fleet.probe(path); !clear) co_return clear.error();
  std::string reply(kProbeReply);
  if (parts_.fleet.keeps_list()) append_item(reply, ",", kOwnListAbility);
  if (parts_.leases != nullptr) append_item(reply, ",", kLeaseAbility);
  auto has_cache = [](const LabUpstream& upstream) { return upstream.can(kCacheAbility); };
  if (parts_.cache != nullptr || std::ranges::any_of(parts_.fleet.upstreams(), has_cache))
    append_item(reply, ",", kCacheAbility);
  if (std::string gaps = consoles_.gaps(); !gaps.empty()) append_item(reply, ",", gaps);
  co_return co_await conversation.finish(okay_reply(reply));
}

Step LabServer::act_for(Conversation& conversation, std::string token, bool must_hold) {
  // The request that opens the link may be just ahead of us, and waiting for the same.
  if (!owners_.find(token)) std::ignore = co_await parts_.fleet.wait_until_ready();
  auto owner = owners_.find(token);
  if (!owner) co_return owner.error();
  conversation.owner = *owner;
  conversation.who = **owner;
  // A request that a proxy sent under a lease can arrive after that lease has ended here.
  auto is_held = [this, token](const Device& device) {
    const Hold* hold = parts_.fleet.holds.find(key_of(device));
    return hold != nullptr && hold->holder.link == token ? Status{} : error("the lease has ended");
  };
  if (must_hold) conversation.check_device = is_held;
  co_return co_await conversation.reply("OKAY");
}

// A lab receives other people's apps, so only the key that a flag names can be one.
Task<Status> LabServer::join(Conversation& conversation, LinkRequest request) {
  const Client& who = conversation.who;
  LabUpstream* lab = is_on_link(conversation) ? nullptr : parts_.fleet.joining_lab(who.key);
  if (lab == nullptr)
    co_return parts_.gate.refuse(Refusal::login, who.text(), error("{} as a lab", kUnlistedKey));
  auto link = std::make_shared<Link>();
  if (Status adopted = co_await lab->link().adopt(link); !adopted)
    co_return parts_.gate.refuse(Refusal::login, who.text(), adopted.error());
  log::info("the lab {} has joined from {}", lab->lab(), conversation.peer.text());
  co_return links_.add(link, who, request, conversation.client, conversation.admission);
}

Status LabServer::carry_link(Conversation& conversation, const LinkRequest& request) {
  if (is_on_link(conversation)) return error("a link cannot carry another");
  if (request.verb == LinkRequest::Verb::resume)
    return links_.resume(conversation.who, request, conversation.client);
  std::ignore = conversation.admission.move_to(link_connections_);  // or else it stays a connection
  Client client = conversation.who;
  client.address = conversation.peer;
  auto link = std::make_shared<Link>(welcome_streams(client));
  return links_.add(link, conversation.who, request, conversation.client, conversation.admission);
}

// A lease stream speaks for a link's token, whose control stream need not be open. A waiting job's
// is not.
Step LabServer::leases(Conversation& conversation, LinkRequest::Verb verb, std::string link) {
  if (parts_.leases == nullptr)
    co_return error("it grants no leases; start its adbproxy with --leases FILE");
  if (verb == LinkRequest::Verb::survey)
    co_return co_await conversation.finish(
        co_await survey_reply(parts_.fleet, *parts_.leases, parts_.properties));
  conversation.who.link = link;
  // A holder that finds no room among the waiters stays under the limit on connections.
  auto moved = conversation.admission.move_to(lease_streams_);
  Budget& budget = memory_budget();
  if (budget.room_for_clients() < budget.total() / 8) moved = budget.refusal();  // for running jobs
  Link::tie_to_connection(*conversation.client.stream);
  if (!moved && parts_.fleet.holds.held_by(link).empty())
    co_return co_await conversation.refuse(Refusal::limit, moved.error());
  co_await parts_.leases->serve(conversation.who, std::move(conversation.client));
  co_return Then::done;
}

// A watch takes none of the adb server's files, so it counts with the lease streams.
Step LabServer::watch(Conversation& conversation, DevicePtr device) {
  std::ignore = conversation.admission.move_to(lease_streams_);
  Task<> serving = serve_watch(parts_.fleet, conversation.who, device, conversation.client);
  Task<bool> stopping = until(stopping_);
  co_await FirstOf(Deadline::never, serving, stopping);
  if (!serving.done()) conversation.client.stream->cut_off(restart());
  co_return Then::done;
}

}  // namespace adbproxy
