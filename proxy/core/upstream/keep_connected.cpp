// The task of an Upstream that connects, follows the device list and the health, and starts over.
#include <optional>
#include <tuple>
#include <utility>

#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/net/tcp.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/server_session.h"
#include "proxy/core/upstream/upstream.h"

namespace adbproxy {

constexpr Duration kRetryTime = 500ms;

void Upstream::start() {
  if (is_stopped()) task_ = keep_connected();
}

void Upstream::stop() {
  cancel();
  outage_ = error("{} is not in use", name());
  state_ = State::down;
  disconnect(*outage_);
}

void Upstream::reload() {
  must_look_up_ = true;
  hurry();
  if (reached_ == &server_) server_.read_file_limit();
}

Task<> Upstream::keep_connected() {
  for (;;) {
    route_ = {};
    auto tracker = co_await connect();
    Error cause = tracker ? Error{} : tracker.error();
    if (tracker) {
      cause = co_await stay_connected(*tracker);
      disconnect(cause);
    } else {
      session_->disconnect(devices_, cause);
      enter(State::down, cause);
    }
    if (!route_.has_moved()) co_await hurried_.wait(after(kRetryTime));
  }
}

Task<Result<UpstreamConnection>> Upstream::connect() {
  if (Status chosen = co_await choose_session(); !chosen) co_return chosen.error();
  auto tracker = co_await session_->connect();
  // Whatever else answers at the address now has other devices.
  if (tracker && std::exchange(reached_, session_) != session_) devices_.update({});
  co_return std::move(tracker);
}

// The list comes before the version, so that a server which is replaced in between ends the
// tracker.
Task<Result<UpstreamConnection>> Upstream::track_devices() {
  auto tracker = co_await session_->open();
  if (!tracker) co_return tracker.error();
  session_->sign(*tracker);
  Task<Status> tracking = tracker->ask("host:track-devices-l");
  auto asking = query("host:version");
  Status tracks = co_await tracking;
  if (!tracks && !tracks.error().is_answer()) co_return tracks.error();
  auto version = co_await asking;
  if (int number = version ? parse_number<int>(*version, 16).value_or(0) : kServerVersion;
      number < kServerVersion) {
    co_return error(
        "the adb server at {} is version {}, and adbproxy needs {}: install platform-tools 29 or "
        "later there",
        name(), number, kServerVersion);
  }
  if (!tracks) co_return tracks.error();
  auto list = co_await tracker->read_text(after(kServerTime));
  if (!list) co_return list.error();
  version_ = version ? std::optional(*version) : std::nullopt;
  list_ = std::move(*list);
  co_return std::move(tracker);
}

Task<Error> Upstream::stay_connected(UpstreamConnection& tracker) {
  co_await session_->prepare_for_list(list_);
  session_->take_list(devices_, list_);
  epoch_++;
  if (const Socket* socket = tracker.peer().stream->socket()) route_ = Route(*socket);
  for (Observer* observer : observers_) observer->connected(*this);
  enter(State::up, std::nullopt);

  Task<Error> listing = follow_devices(tracker);
  Task<Error> checking = check_health();
  Task<Error> watching = session_->watch();
  co_await FirstOf(Deadline::never, listing, checking, watching);
  co_return (watching.done() ? watching : listing.done() ? listing : checking).result();
}

Task<Error> Upstream::follow_devices(UpstreamConnection& tracker) {
  for (;;) {
    auto list = co_await tracker.read_text(Deadline::never);
    if (!list) co_return list.error();
    co_await session_->prepare_for_list(*list);
    list_ = std::move(*list);
    session_->take_list(devices_, list_);
    announce_devices();
  }
}

Task<Error> Upstream::check_health() {
  has_new_address_ = false;
  Task<> beating;
  for (Deadline next_beat = after(kHeartbeat);;) {
    bool is_hurried = co_await hurried_.wait(after(1s));
    if (route_.has_moved()) co_return error("our own address has changed");
    if (has_new_address_) co_return error("{} has a new address", name()).as(Error::Kind::lab_lost);
    if (!is_hurried && !passed(next_beat)) continue;
    next_beat = after(kHeartbeat);
    if (beating.done()) beating = beat();
  }
}

// A frozen server keeps its connections and its devices, so only asking finds it out.
Task<> Upstream::beat() {
  if (std::exchange(must_look_up_, false) || (outage_ && session_ == &server_)) {
    std::optional<Ip> dialled = host_.current_ip();
    std::ignore = co_await host_.look_up();
    has_new_address_ = dialled && !host_.has(*dialled);
    if (has_new_address_) co_return hurry();
  }
  note_health(co_await session_->ping());
}

void Upstream::note_health(const Status& health) {
  health ? enter(State::up, std::nullopt) : enter(State::stalled, health.error());
}

void Upstream::disconnect(const Error& cause) {
  if (route_.has_moved()) {
    log::info("reconnecting to {}: {}", name(), cause.text);
    state_ = State::down;
    outage_ = cause;  // whoever waits gets the next attempt's result
  } else {
    enter(State::down, cause);
  }
  session_->disconnect(devices_, cause);
  announce_devices();
}

void Upstream::enter(State state, std::optional<Error> outage) {
  bool is_news = outage && (!was_tried() || !outage_ || outage_->text != outage->text);
  if (is_news && logs_outages_) {
    log::warn("upstream {}: {}", outage_ ? "is down" : "lost", outage->text);
  } else if (!outage && outage_) {
    log::info("upstream {} is {}{}", name(), was_tried() ? "back" : "up", session_->remark());
  }
  bool has_changed = !was_tried() || outage_.has_value() != outage.has_value();
  state_ = state;
  outage_ = std::move(outage);
  if (has_changed) announce_devices();
  attempted_.notify();
}

void Upstream::announce_devices() {
  changed.notify();
  for (Observer* observer : observers_) observer->devices_changed();
}

}  // namespace adbproxy
