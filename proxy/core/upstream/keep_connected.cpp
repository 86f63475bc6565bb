// The task of an Upstream that connects, follows the device list and the health, and starts over.
#include <functional>
#include <optional>
#include <string>
#include <tuple>
#include <utility>
#include <variant>

#include "protocol/device_list.h"
#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {

constexpr Duration kRetryTime = 500ms;

Task<> Upstream::keep_connected() {
  for (;;) {
    bool used_link = carrier_.uses_link();
    auto tracker = co_await connect();
    Error cause = tracker ? Error{} : tracker.error();
    if (tracker) cause = co_await stay_connected(*tracker);
    // A proxy that is stopping keeps its link for the open streams, and its successor may be there.
    if (cause.kind == Error::Kind::lab_lost || cause.kind == Error::Kind::hub_lost)
      carrier_.renew_link();
    if (tracker) {
      disconnect(cause);
      if (route_.has_moved()) continue;
    } else {
      unlink();
      if (used_link && !carrier_.uses_link()) continue;
      enter(State::down, cause);
    }
    co_await wanted_.wait(after(kRetryTime));
  }
}

// Learns what answers at the address.
Task<Result<Upstream::Abilities>> Upstream::find_out() {
  if (carrier_.uses_link()) co_return co_await probe(kInstance);
  std::function attempt = [this] { return probe(kInstance); };
  Host& addresses = carrier_.dialer().host();
  // A TLS dial finds its own way, which may be through a web proxy.
  Status found;
  if (!destination_.tls) found = co_await addresses.look_up();
  if (!found) co_return unreachable(found.error());
  auto finding = destination_.tls ? attempt() : addresses.try_each_address(attempt);
  auto abilities = co_await finding;
  if (abilities && list_has(abilities->value_or(""), kResumableVersion)) carrier_.use_link();
  co_return abilities;
}

Task<Result<UpstreamConnection>> Upstream::dial_and_ask(std::string request, bool as_link) {
  auto call = co_await dial();
  if (!call) co_return call.error();
  if (as_link) call->add_step(LinkRequest{LinkRequest::Verb::as, link_token_}.text());
  if (auto asked = co_await call->ask(request); !asked) co_return asked.error();
  co_return std::move(call);
}

// Gives the connection that follows the device list.
Task<Result<UpstreamConnection>> Upstream::connect() {
  route_ = {};
  // A link keeps its streams in order, so on one nothing has to wait for an earlier answer.
  bool hurries = carrier_.uses_link();
  auto finding = find_out();
  if (!hurries) {
    auto abilities = co_await finding;
    if (!abilities) co_return abilities.error();
    if (!*abilities) co_return co_await connect_to_server();  // a stock adb server
    peer_.emplace<OtherProxy>().learn_abilities(**abilities);
  }
  auto linking = dial_and_ask(LinkRequest{LinkRequest::Verb::link, link_token_}.text(), false);
  if (!carrier_.uses_link()) co_await FirstOf(Deadline::never, linking);
  auto tracking = track_devices(carrier_.uses_link() || can(kOwnListAbility));
  if (hurries) {
    auto abilities = co_await finding;
    if (!abilities) co_return abilities.error();
    peer_.emplace<OtherProxy>().learn_abilities(abilities->value_or(""));
  }
  auto control = co_await linking;
  if (!control) co_return control.error();
  std::get<OtherProxy>(peer_).link(std::move(*control));
  // Two hubs that dial each other at the same moment both pass the first probe.
  if (shares_list_ && expect_ != Expect::proxy) {
    if (auto clear = co_await probe(kInstance); !clear) co_return clear.error();
  }
  co_return co_await tracking;
}

Task<Result<UpstreamConnection>> Upstream::connect_to_server() {
  peer_ = {};
  auto tracker = co_await track_devices(false);
  if (!tracker) co_return tracker.error();
  peer_.emplace<AdbServer>(host().address(),
                           tracker->peer().stream->socket()->local_address().ip());
  devices_.update({});  // a server's devices are never those that a link had
  co_return std::move(tracker);
}

// Reads the first list into `list_`. That comes before the version, so that a server which is
// replaced in between ends the connection.
Task<Result<UpstreamConnection>> Upstream::track_devices(bool as_link) {
  auto tracking = dial_and_ask("host:track-devices-l", as_link);
  auto asking = query("host:version");
  auto tracker = co_await tracking;
  if (!tracker && !tracker.error().is_answer()) co_return tracker.error();
  auto version = co_await asking;
  if (int number = version ? parse_number<int>(*version, 16).value_or(0) : kServerVersion;
      number < kServerVersion) {
    co_return error(
        "the adb server at {} is version {}, and adbproxy needs {}: install platform-tools 29 or "
        "later there",
        name(), number, kServerVersion);
  }
  if (!tracker) co_return tracker.error();
  auto list = co_await tracker->read_text(after(kServerTime));
  if (!list) co_return list.error();
  version_ = version ? std::optional(*version) : std::nullopt;
  list_ = std::move(*list);
  co_return std::move(tracker);
}

void Upstream::take_list(std::string text) {
  list_ = std::move(text);
  devices_.update(parse_device_list(list_), parse_away_lines(list_));
}

Task<Error> Upstream::stay_connected(UpstreamConnection& tracker) {
  take_list(list_);
  epoch_++;
  if (const Socket* socket = tracker.peer().stream->socket()) route_ = Route(*socket);
  for (Observer* observer : observers_) observer->connected(*this);
  enter(State::up, std::nullopt);
  Task<Error> listing = follow_devices(tracker);
  Task<Error> checking = check_health();
  Task<Error> linking = follow_proxy();
  Task<> stalling = follow_link();
  co_await FirstOf(Deadline::never, listing, checking, linking);
  co_return (linking.done() ? linking : listing.done() ? listing : checking).result();
}

Task<Error> Upstream::follow_proxy() {
  if (!is_linked()) co_await sleep_until(Deadline::never);
  std::function on_message = [this](const LinkMessage& message) {
    for (Observer* observer : observers_) observer->link_message(*this, message);
  };
  co_return co_await std::get<OtherProxy>(peer_).follow(on_message);
}

Task<Error> Upstream::follow_devices(UpstreamConnection& tracker) {
  for (;;) {
    auto list = co_await tracker.read_text(Deadline::never);
    if (!list) co_return list.error();
    take_list(std::move(*list));
    announce_devices();
  }
}

// While the link waits for the network, so do we. Its end shows on its streams.
Task<> Upstream::follow_link() {
  LinkPtr link = carrier_.uses_link() ? carrier_.link() : nullptr;
  for (bool is_away = false; link; is_away = link->trouble().has_value()) {
    co_await link->changed.wait();
    if (link->state() == Link::State::ended) break;
    if (auto trouble = link->trouble()) enter(State::stalled, unreachable(*trouble));
    if (is_away && !link->trouble()) enter(State::up, std::nullopt);
  }
}

Task<Error> Upstream::check_health() {
  has_new_address_ = false;
  Task<> beating;
  for (Deadline next_beat = after(kHeartbeat);;) {
    bool asked = co_await wanted_.wait(after(1s));
    if (route_.has_moved()) co_return error("our own address has changed");
    if (has_new_address_) {
      carrier_.renew_link();
      co_return error("{} has a new address", name());
    }
    if (!asked && !passed(next_beat)) continue;
    next_beat = after(kHeartbeat);
    if (beating.done()) beating = beat();
  }
}

// A frozen server keeps its connections and its devices, so only asking finds it out.
Task<> Upstream::beat() {
  if (doubts_name_ || (outage_ && !carrier_.uses_link())) {
    doubts_name_ = false;
    std::optional<Ip> dialled = host().current_ip();
    std::ignore = co_await carrier_.dialer().host().look_up();
    has_new_address_ = dialled && !host().has(*dialled);
    if (has_new_address_) co_return wanted_.notify();
  }
  auto alive = co_await probe(std::string());
  if (alive && *alive && is_linked()) std::get<OtherProxy>(peer_).learn_abilities(**alive);
  if (!alive) co_return enter(State::stalled, alive.error());
  enter(State::up, std::nullopt);
}

void Upstream::reload() {
  doubts_name_ = true;
  wanted_.notify();
  if (auto* stock = std::get_if<AdbServer>(&peer_)) stock->read_file_limit();
}

// A server takes its devices with it. A link that breaks says nothing about them.
void Upstream::disconnect(const Error& cause) {
  // A link that has run out of patience has used up our own too.
  bool has_waited = state_ == State::stalled && cause.kind == Error::Kind::link_lost;
  if (route_.has_moved()) {
    log::info("reconnecting to {}: {}", name(), cause.text);
    state_ = State::down;
    outage_ = cause;  // whoever waits gets the next attempt's result
  } else {
    enter(State::down, cause);
  }
  is_linked() ? devices_.park(has_waited ? after(0ms) : after(kOutageTime)) : devices_.update({});
  unlink();
  announce_devices();
}

void Upstream::unlink() {
  if (auto* other = std::get_if<OtherProxy>(&peer_)) other->unlink();
}

void Upstream::enter(State state, std::optional<Error> outage) {
  bool is_news = outage && (!was_tried() || !outage_ || outage_->text != outage->text);
  if (is_news && expect_ != Expect::proxy) {
    log::warn("upstream {}: {}", outage_ ? "is down" : "lost", outage->text);
  } else if (!outage && outage_) {
    log::info("upstream {} is {}{}", name(), was_tried() ? "back" : "up",
              is_linked() ? ", linked to its adbproxy" : "");
  }
  bool changed = !was_tried() || outage_.has_value() != outage.has_value();
  state_ = state;
  outage_ = std::move(outage);
  if (changed) announce_devices();
  settled_.notify();
}

}  // namespace adbproxy
