#include "proxy/lab/link/link_caller.h"

#include <memory>
#include <string_view>
#include <tuple>
#include <utility>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/lab/link/cause.h"

namespace adbproxy {
namespace {

// A lab that many jobs reach at once may take this long.
constexpr Duration kGreetingTime = 10s;
constexpr Duration kResumeTime = 5s;

// TCP doubles its pauses, and so would be late to see that the network is back. Beside the first
// attempt, which a slow network may need all of, a fresh one begins each second.
Task<Result<BufferedStream>> dial_eagerly(Dialer& dialer) {
  auto patient = dialer.connect_to_any();
  for (Deadline next = after(1s);;) {
    if (bool is_done = co_await FirstOf(next, patient); is_done) co_return patient.result();
    next = after(1s);
    auto eager = dialer.connect();
    co_await FirstOf(next, patient, eager);
    auto connection = eager.done() ? eager.result() : error("too slow");
    if (connection) co_return std::move(connection);
  }
}

}  // namespace

LinkCaller::LinkCaller(Dialer& dialer, Link::OnStream on_stream, Error farewell)
    : dialer_(dialer),
      verb_(on_stream ? LinkRequest::Verb::join : LinkRequest::Verb::open),
      link_(std::make_shared<Link>(std::move(on_stream))),
      farewell_(std::move(farewell)) {}

Task<Status> LinkCaller::wait_until_dialled() {
  if (!is_dialled_) co_await dialled_.wait();
  co_return link_->state() == Link::State::ended ? *link_->trouble() : Status{};
}

Task<> LinkCaller::run() {
  auto connection = co_await dialer_.connect_to_any();
  is_dialled_ = true;
  dialled_.notify();
  if (!connection) co_return link_->end(connection.error());
  co_await sleep_for(0ms);  // for those who have waited to open their streams
  LinkRequest request{verb_, token_};
  auto accepted =
      co_await greet(*connection, frame(request.text()) + link_->take_output(), kGreetingTime);
  if (!accepted && accepted.error().kind == Error::Kind::unknown_request)
    accepted = error("its adbproxy is older than 0.4.0; upgrade it").as(Error::Kind::wrong_peer);
  if (!accepted) co_return link_->end(accepted.error());
  was_accepted_ = true;
  attach(std::move(*connection));

  while (link_->state() != Link::State::ended) {
    bool has_moved = link_->state() == Link::State::connected && route_.has_moved();
    if (has_moved) silent_ = link_->detach();
    if (link_->state() != Link::State::connected) {
      co_await resume();
      continue;
    }
    co_await link_->changed.wait(after(1s));
    if (verb_ == LinkRequest::Verb::open && link_->stream_count() == 0)
      link_->end(error("it is no longer needed"));
  }
}

// Gives how many of our bytes the other end has.
Task<Result<uint64_t>> LinkCaller::greet(BufferedStream& connection, std::string bytes,
                                         Duration time) {
  Deadline deadline = after(time);
  Deadline is_slow = after(kRefusalTime);
  std::ignore = co_await connection.write(bytes, deadline);  // a refusal may wait to be read
  Status accepted = co_await read_status(connection, deadline);
  if (!accepted && !accepted.error().is_answer() && passed(is_slow))
    co_return accepted.error().as(Error::Kind::busy);
  if (!accepted) co_return accepted.error();
  auto text = co_await connection.read_frame(deadline);
  if (!text) co_return text.error();
  auto received = parse_number<uint64_t>(*text);
  if (!received)
    co_return error("it answers '{}', which is not adbproxy", *text).as(Error::Kind::wrong_peer);
  co_return *received;
}

void LinkCaller::attach(BufferedStream connection) {
  route_ = Route(*connection.stream->socket());
  link_->attach(std::move(connection));
  silent_.reset();
}

// Until the link is connected or has ended. A silent connection is kept until there is a new one,
// since it may yet speak.
Task<> LinkCaller::resume() {
  Task<> unneeded = wait_until_unneeded();
  for (Backoff backoff(20ms, 500ms); !unneeded.done(); co_await backoff.pause()) {
    auto dialling = dial_eagerly(dialer_);
    co_await FirstOf(Deadline::never, dialling, unneeded);
    if (!dialling.done() || link_->state() == Link::State::ended) co_return;
    auto connection = dialling.result();
    Result<uint64_t> received = connection ? Result<uint64_t>() : connection.error();
    if (connection) {
      if (StreamPtr old = link_->detach()) silent_ = std::move(old);
      LinkRequest request{LinkRequest::Verb::resume, token_, ++attempts_, link_->received()};
      received = co_await greet(*connection, frame(request.text()), kResumeTime);
    }
    if (received && link_->resume(*received)) attach(std::move(*connection));
    if (received) co_return;
    const Error& failure = received.error();
    if (std::string_view text = failure.text; consume(text, kUnknownLink))
      co_return link_->end(parse_cause(text));
    if (failure.is_answer() && failure.kind != Error::Kind::busy)
      co_return link_->end(
          failure.within("it does not take the link back").as(Error::Kind::link_lost));
    // It takes the connection and then says nothing. A TLS handshake has large packets too.
    bool is_mute = failure.kind == Error::Kind::busy && !failure.is_answer();
    link_->note_failure(
        is_mute ? error("{}; unless it is frozen, {}", failure.text, kMtuHint).as(failure.kind)
                : failure);
  }
}

Task<> LinkCaller::wait_until_unneeded() {
  while (link_->state() == Link::State::silent || link_->state() == Link::State::disconnected)
    co_await link_->changed.wait();
}

}  // namespace adbproxy
