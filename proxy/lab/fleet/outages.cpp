#include "proxy/lab/fleet/outages.h"

#include <algorithm>
#include <optional>
#include <string_view>
#include <utility>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/core/loop/sync.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/link_session.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {
namespace {

// A request that was sent into a blackout may have run, so it is waited for and not repeated. TCP
// doubles its pauses, and can take as long again to deliver it.
constexpr Duration kBlackoutReplyTime = 2 * kOutageTime;

bool only_reads(std::string_view request) {
  return request == "host:features" || request.starts_with("host:get-") ||
         request == "reverse:list-forward";
}

// A hub passes its lab's on as the request's reply.
std::optional<Error> refusal_for_lack_of_room(std::string_view reply) {
  if (!consume(reply, "FAIL") || reply.size() < 4) return std::nullopt;
  Error refusal = parse_failure(reply.substr(4));
  return refusal.kind == Error::Kind::busy ? std::optional(refusal) : std::nullopt;
}

}  // namespace

void Outages::note_list_use() const {
  if (follower != nullptr) follower->list_was_used();
}

bool Outages::is_leased(const Device& device) const {
  const Hold* hold = holds_.find(key_of(device));
  return hold != nullptr && hold->kind == Hold::Kind::leased;
}

bool Outages::awaits(const Device& device) const {
  return !device.gone() && !passed(device.awaited_until) && is_leased(device);
}

bool Outages::is_ready(const Device& device, Wait what) const {
  const Upstream& lab = *device.upstream;
  return device.here() && !lab.outage() && !lab.session().is_interrupted() &&
         !unconfirmed_.contains(&lab) &&
         (what == Wait::but_reverses || !restoring_.contains(&device));
}

Task<> Outages::wait(const Device& device, Deadline deadline, Wait what) const {
  while (!is_ready(device, what) && awaits(device) && !passed(deadline))
    co_await device.upstream->changed.wait(std::min(deadline, device.awaited_until));
}

// Nothing suspends between the wait's end and the request's first byte, so no restart of the lab
// can come between them unseen.
Task<Result<UpstreamConnection>> Outages::request(DevicePtr device, DeviceRequest request,
                                                  Wait what) const {
  uint64_t start = now_ms();
  Deadline deadline = after(kOutageTime);
  std::optional<Error> failure;  // by the lab's fault
  bool is_answered = false;
  // A client that gives up cancels this task.
  ScopeExit report([&] {
    if (!is_answered && !failure && !is_ready(*device, what))
      failure = device->upstream->session().loss();
    if (failure && follower != nullptr) follower->request_failed(*device, *failure);
  });
  for (Backoff backoff(50ms, 2s);; co_await backoff.pause()) {
    co_await wait(*device, deadline, what);
    // A command that was given up may have been run again.
    if (now_ms() > start && request.patience.is_abandoned()) co_return error("its client has left");
    bool may_have_run = false;
    auto call = co_await attempt(*device, request, may_have_run);
    is_answered = static_cast<bool>(call);
    if (call) failure = refusal_for_lack_of_room(call->peer().unread);
    if (!call && !request.patience.is_abandoned()) failure = call.error();
    if (call || (may_have_run && !only_reads(request.text)) || !awaits(*device) ||
        passed(deadline) || (request.permit && !request.permit()))
      co_return std::move(call);
  }
}

Task<Result<UpstreamConnection>> Outages::request_once(DevicePtr device,
                                                       const DeviceRequest& request) const {
  bool may_have_run = false;
  co_return co_await attempt(*device, request, may_have_run);
}

Task<Result<UpstreamConnection>> Outages::attempt(const Device& device,
                                                  const DeviceRequest& request,
                                                  bool& may_have_run) const {
  LabUpstream& lab = *upstream_of(device);
  auto call = co_await lab.call();
  if (!call) co_return call.error();
  auto verb = is_leased(device) ? LinkRequest::Verb::held : LinkRequest::Verb::as;
  if (lab.is_linked()) call->add_step(LinkRequest{verb, lab.link().token()}.text());
  if (awaits(device)) call->allow(kBlackoutReplyTime);
  Status sent = co_await send_request(*call, device, request);
  may_have_run = call->may_have_run();
  if (!sent) co_return sent.error();
  co_return std::move(call);
}

void Outages::set_leases_confirmed(Upstream& lab, bool are_confirmed) {
  if (!are_confirmed) unconfirmed_.insert(&lab);
  if (are_confirmed && unconfirmed_.erase(&lab) > 0) lab.changed.notify();
}

Task<Status> Outages::wait_until_confirmed(Upstream& lab) const {
  for (Deadline deadline = after(kServerTime); unconfirmed_.contains(&lab);) {
    if (passed(deadline)) co_return error("it has not confirmed our leases");
    co_await lab.changed.wait(deadline);
  }
  co_return Status{};
}

ScopeExit Outages::restoring_reverse(const Device& device) {
  restoring_.insert(&device);
  return ScopeExit([this, &device] {
    restoring_.erase(restoring_.find(&device));
    device.upstream->changed.notify();
  });
}

}  // namespace adbproxy
