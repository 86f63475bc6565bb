#include "proxy/lab/link/link_session.h"

#include <algorithm>
#include <tuple>
#include <utility>

#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/layer.h"
#include "proxy/lab/common/names.h"

namespace adbproxy {

static Task<> keep_pinging(Layer& outbox) {
  for (;;) {
    co_await sleep_for(kHeartbeat);
    if (outbox.queued() == 0) outbox.write(frame("ping"));
  }
}

// A link keeps its streams in order, so none of these requests waits for an earlier one's answer.
Task<Result<UpstreamConnection>> LinkSession::connect() {
  auto probing = probe(kInstance);
  Task<Status> linking = open_control();
  if (Status ready = co_await before_listing(); !ready) {
    Status linked = co_await linking;  // its failure is nearer to the cause
    co_return upstream_.unreachable((linked ? ready : linked).error());
  }
  auto tracking = upstream_.track_devices();
  auto abilities = co_await probing;
  if (!abilities) co_return abilities.error();
  abilities_ = *abilities;
  if (Status linked = co_await linking; !linked) co_return linked.error();
  // Two hubs that dial each other at the same moment both pass the first probe.
  if (may_be_in_loop) {
    if (auto clear = co_await probe(kInstance); !clear) co_return clear.error();
  }
  co_return co_await tracking;
}

Task<Status> LinkSession::open_control() {
  auto call = co_await open();
  if (!call) co_return call.error();
  link_ = newest_link();
  LinkRequest request{LinkRequest::Verb::link, token_};
  Status opened = co_await call->ask(request.text());
  if (opened) control_.emplace(std::move(*call));
  co_return opened;
}

Task<Error> LinkSession::watch() {
  Task<> following = follow_link();
  Task<> pinging = keep_pinging(control_->peer().add_layer<Layer>());
  for (;;) {
    auto text = co_await control_->read_text(after(kLinkSilence));
    if (!text) co_return text.error();
    on_message(parse_link_message(*text));
  }
}

// While the link waits for the network, the upstream is stalled. The link's end shows on its
// streams.
Task<> LinkSession::follow_link() {
  for (is_link_away_ = false;;) {
    co_await link_->changed.wait();
    if (link_->state() == Link::State::ended) co_return;
    std::optional<Error> trouble = link_->trouble();
    if (trouble) upstream_.note_health(upstream_.unreachable(*trouble));
    if (is_link_away_ && !trouble) upstream_.note_health({});
    is_link_away_ = trouble.has_value();
    upstream_.changed.notify();
  }
}

bool LinkSession::is_interrupted() const {
  return link_ &&
         (link_->state() == Link::State::disconnected || link_->state() == Link::State::ended);
}

// A link that breaks says nothing about the devices behind it.
void LinkSession::disconnect(Devices& devices, const Error& cause) {
  // A link that has run out of patience has used up that of the devices' holders too.
  bool has_waited = is_link_away_ && cause.kind == Error::Kind::link_lost;
  devices.park(has_waited ? after(0ms) : after(kOutageTime));
  // A proxy that is stopping keeps its link for the open streams, and its successor may be there.
  if (cause.kind == Error::Kind::lab_lost || cause.kind == Error::Kind::hub_lost)
    needs_new_link_ = true;
  control_.reset();
  link_.reset();
  abilities_.clear();
}

Task<Status> LinkSession::ping() {
  auto abilities = co_await probe(std::string());
  if (abilities && !abilities->empty()) abilities_ = *abilities;
  co_return abilities ? Status{} : abilities.error();
}

// The abilities say which emulators have no console. A proxy knows that only once it has reached
// their server or lab, which may have been after our last probe.
Task<> LinkSession::prepare_for_list(std::string_view text) {
  auto is_new_emulator = [this](const DeviceInfo& info) {
    return contains(info.serial, "emulator-") && !upstream_.devices().with_serial(info.serial);
  };
  if (std::ranges::any_of(parse_device_list(text), is_new_emulator)) std::ignore = co_await ping();
}

void LinkSession::take_list(Devices& devices, std::string_view text) {
  devices.update(parse_device_list(text), parse_away_lines(text), after(kOutageTime));
}

Task<Result<UpstreamConnection>> LinkSession::open() {
  LinkPtr link = newest_link();
  bool has_link = link && link->state() != Link::State::ended;
  if (destination_.joins && !has_link) co_return upstream_.unreachable(error("it has not joined"));
  if (!destination_.joins) {
    if (std::exchange(needs_new_link_, false) || !has_link) {
      callers_.remove_if(
          [](const auto& old) { return old->link()->state() == Link::State::ended; });
      callers_.push_back(std::make_shared<LinkCaller>(dialer_));
    }
    // This share keeps the caller for our wait, even if another open has taken it off the list.
    std::shared_ptr<LinkCaller> caller = callers_.back();
    if (Status dialled = co_await caller->wait_until_dialled(); !dialled)
      co_return upstream_.unreachable(dialled.error());
    link = caller->link();
  }
  co_return UpstreamConnection(BufferedStream(link->open()), upstream_,
                               UpstreamConnection::Pace::batched);
}

void LinkSession::sign(UpstreamConnection& call) const {
  call.add_step(LinkRequest{LinkRequest::Verb::as, token_}.text());
}

Error LinkSession::loss() const {
  return error("the connection to the lab {} was lost", upstream_.name())
      .as(Error::Kind::link_lost);
}

bool LinkSession::was_refused_by_server() const {
  LinkPtr link = newest_link();
  return link && link->state() == Link::State::ended && link->trouble()->from == Error::From::adb;
}

// The ping makes a dead connection fail at once if its host is back, and else it falls silent.
Task<Status> LinkSession::adopt(LinkPtr link) {
  constexpr Duration kProofOfLife = 6s;
  LinkPtr old = joined_;
  if (old) old->ping();
  for (Deadline deadline = after(kProofOfLife);
       old && old->state() == Link::State::connected && !passed(deadline);)
    co_await old->changed.wait(deadline);
  if (joined_ != old || (old && old->state() == Link::State::connected))
    co_return error("another lab with this key has joined as {}; give each lab its own --identity",
                    destination_.lab);
  Error restart = error("the lab's adbproxy was restarted").as(Error::Kind::lab_lost);
  if (old) old->end(old->stall().value_or(restart));
  joined_ = std::move(link);
  upstream_.hurry();
  co_return Status{};
}

// It does not wait until the upstream is up: in a loop of proxies, each would wait for the next.
Task<Result<std::string>> LinkSession::probe(std::string path) {
  LinkRequest request{LinkRequest::Verb::probe, std::move(path)};
  auto reply = co_await upstream_.query(request.text());
  if (reply || !reply.error().is_answer()) co_return reply;
  if (reply.error().from == Error::From::adb) co_return std::string();
  co_return with_remedy(reply.error()).within("via " + upstream_.name());
}

Error LinkSession::with_remedy(const Error& refusal) const {
  if (refusal.kind != Error::Kind::unlisted_key) return refusal;
  // A hub passes this on, so "your key" would blame the wrong one.
  return error(
      "the key of {} is not listed. Send this line to the lab's owner, for its --keys file: {}",
      user_at_host(), destination_.own_key_line);
}

}  // namespace adbproxy
