// The steps of a Conversation that only another adbproxy asks for.
#include <memory>
#include <string>
#include <tuple>
#include <utility>

#include "protocol/frame.h"
#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/server/conversation.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/fleet/device_watch.h"
#include "proxy/lab/lease/survey.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {

// It takes none of the adb server's files, so it counts with the lease's connection.
Conversation::Step Conversation::watch(DevicePtr device) {
  std::ignore = core_.gate.admit_lease_connection(admission_);
  Task<> serving = serve_watch(core_.fleet, who_, device, client_);
  Task<bool> stopping = until(server_.stopping_);
  co_await FirstOf(Deadline::never, serving, stopping);
  if (!serving.done()) client_.stream->cut_off(server_.restart());
  co_return Then::done;
}

Conversation::Step Conversation::link(const Request& request) {
  using Verb = LinkRequest::Verb;
  auto parsed = parse_link_request(request.command);
  if (!parsed) co_return co_await refuse(Refusal::malformed, parsed.error());
  std::string token = who_.key + parsed->argument;  // so it works only with the key that made it
  if (server_.is_stopping_ && parsed->verb != Verb::claim && parsed->verb != Verb::probe)
    co_return put_off(parsed->verb);
  switch (parsed->verb) {
    case Verb::probe: co_return co_await probe(parsed->argument);
    case Verb::as:
    case Verb::held: co_return co_await act_for(token, parsed->verb == Verb::held);
    case Verb::leases:
    case Verb::survey: co_return co_await leases(parsed->verb, token);
    case Verb::link:
      co_return taken(co_await server_.owners_.open(token, who_, client_, admission_));
    case Verb::claim: co_return taken(server_.owners_.claim(token, client_));
    case Verb::join: co_return taken(co_await join(*parsed));
    default: co_return taken(carry_link(*parsed));
  }
}

// For what must wait for our successor. A refused step tells its proxy that the command has not
// run, but any other refusal would be taken for final.
Result<Conversation::Then> Conversation::put_off(LinkRequest::Verb verb) const {
  if (verb == LinkRequest::Verb::as || verb == LinkRequest::Verb::held) return server_.restart();
  client_.stream->cut_off(server_.restart());
  return Then::done;
}

Result<Conversation::Then> Conversation::taken(const Status& status) {
  return status ? Result<Then>(Then::done) : status.error();
}

Conversation::Step Conversation::probe(std::string path) {
  if (Trace* trace = admission_.trace()) trace->keep_quiet();
  if (auto clear = co_await core_.fleet.probe(path); !clear) co_return clear.error();
  co_return co_await finish(okay_reply(server_.abilities()));
}

Conversation::Step Conversation::act_for(std::string token, bool must_hold) {
  // The request that opens it may be just ahead of us, and waiting for the same.
  if (!server_.owners_.find(token)) std::ignore = co_await core_.fleet.wait_until_ready();
  auto owner = server_.owners_.find(token);
  if (!owner) co_return owner.error();
  link_ = *owner;
  who_ = *link_;
  must_hold_ = must_hold;
  co_return co_await reply("OKAY");
}

// A lab receives other people's apps, so only the key that a flag names can be one.
Task<Status> Conversation::join(LinkRequest request) {
  Upstream* lab = is_on_link() ? nullptr : core_.fleet.joining_lab(who_.key);
  if (lab == nullptr)
    co_return core_.gate.refuse(Refusal::login, who_.text(), error("{} as a lab", kUnlistedKey));
  auto link = std::make_shared<Link>();
  if (Status adopted = co_await lab->adopt(link); !adopted)
    co_return core_.gate.refuse(Refusal::login, who_.text(), adopted.error());
  log::info("the lab {} has joined from {}", lab->lab(), peer_.text());
  co_return server_.links_.add(link, who_, request, client_, admission_);
}

Status Conversation::carry_link(const LinkRequest& request) {
  if (is_on_link()) return error("a link cannot carry another");
  if (request.verb == LinkRequest::Verb::resume)
    return server_.links_.resume(who_, request, client_);
  std::ignore = core_.gate.admit_link(admission_);  // or else it stays a connection
  Client client = who_;
  client.address = peer_;
  auto link = std::make_shared<Link>(server_.welcome_streams(client));
  return server_.links_.add(link, who_, request, client_, admission_);
}

// A lease connection speaks for a link, but that need not be open, and a waiting job's is not.
Conversation::Step Conversation::leases(LinkRequest::Verb verb, std::string link) {
  if (core_.leases == nullptr)
    co_return error("it grants no leases; start its adbproxy with --leases FILE");
  if (verb == LinkRequest::Verb::survey)
    co_return co_await finish(co_await survey_reply(core_.fleet, *core_.leases, core_.properties));
  who_.link = link;
  // A holder that finds no room among the waiters stays under the limit on connections.
  auto moved = core_.gate.admit_lease_connection(admission_);
  Link::tie_to_connection(*client_.stream);
  if (!moved && core_.fleet.holds.held_by(link).empty())
    co_return co_await refuse(Refusal::limit, moved.error());
  co_await core_.leases->serve(who_, std::move(client_));
  co_return Then::done;
}

}  // namespace adbproxy
