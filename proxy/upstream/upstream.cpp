#include "proxy/upstream/upstream.h"

#include <algorithm>
#include <tuple>
#include <utility>

#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "proxy/loop/log.h"
#include "proxy/net/socket.h"
#include "proxy/net/tcp.h"

namespace adbproxy {
namespace {

constexpr Duration kRetryTime = 500ms;
constexpr Duration kHeartbeat = 5s;

}  // namespace

Upstream::Upstream(Destination destination, std::optional<Devices::Naming> naming,
                   IsLeased is_leased)
    : destination_(std::move(destination)),
      is_leased_(std::move(is_leased)),
      name_(lab().empty() ? destination_.address
                          : fmt::format("{} ({})", lab(), destination_.address)),
      shares_list_(naming),
      dialer_(destination_),
      devices_(this, std::move(naming)) {}

void Upstream::start(Expect expect) {
  expect_ = expect;
  if (is_stopped()) task_ = keep_connected();
}

void Upstream::stop() {
  task_ = {};
  outage_ = error("{} is not in use", name());
  reported_ = true;
  disconnect(*outage_);
}

Task<Result<BufferedStream>> Upstream::connect_alone() {
  if (outage_) std::ignore = co_await dialer_.look_up();
  std::function dial_once = [this] { return dialer_.connect(dialer_.address()); };
  auto peer = co_await dialer_.try_each_address(dial_once);
  if (!peer) co_return unreachable(peer.error());
  co_return std::move(peer);
}

Error Upstream::unreachable(const Error& cause) const {
  if (cause.is_answer()) return cause;
  bool is_lab = was_proxy_ || !lab().empty();
  return cause.within((is_lab ? "cannot reach the lab " : "cannot reach the adb server at ") +
                      name());
}

Error Upstream::loss() const {
  if (!was_proxy_) return error("the lab's adb server stopped").as(Error::Kind::server_lost);
  return error("the connection to the lab {} was lost", name()).as(Error::Kind::link_lost);
}

Error Upstream::with_remedy(const Error& refusal) const {
  if (refusal.kind != Error::Kind::unlisted_key) return refusal;
  // A hub passes this on, so "your key" would blame the wrong one.
  return error(
      "the key of {} is not listed. Send this line to the lab's owner, for its --keys file: {}",
      user_at_host(), destination_.own_key_line);
}

Task<Result<UpstreamConnection>> Upstream::dial() {
  auto peer = co_await dialer_.dial();
  if (!peer) co_return unreachable(peer.error());
  if (is_proxy()) peer->stream->socket()->take_reset_for(Socket::Reset::cut);
  co_return UpstreamConnection(std::move(*peer), *this);
}

Task<Status> Upstream::wait_until_up() {
  if (outage_ || (link_ && has_moved())) {
    wanted_.notify();
    co_await settled_.wait(after(kServerTime + 1s));
  }
  co_return outage_ ? *outage_ : Status{};
}

Task<Result<UpstreamConnection>> Upstream::call() {
  if (auto up = co_await wait_until_up(); !up) co_return up.error();
  co_return co_await dial();
}

Task<Result<UpstreamConnection>> Upstream::own_call() {
  auto opened = co_await call();
  if (opened && link_) introduce(*opened);
  co_return std::move(opened);
}

Task<Result<std::string>> Upstream::query(std::string request) {
  auto opened = co_await dial();
  if (!opened) co_return opened.error();
  co_return co_await opened->query(request);
}

Task<Result<DevicePtr>> Upstream::resolve(Selector selector) {
  auto opened = co_await own_call();
  if (!opened) co_return opened.error();
  if (auto picked = co_await opened->ask(selector.request()); !picked) co_return picked.error();
  Result<uint64_t> id = selector.id;
  if (selector.by != Selector::By::id) id = co_await opened->read_transport_id();
  if (!id) co_return id.error();
  // The list comes on another connection, and may be a moment behind.
  for (Deadline deadline = after(2s); !devices_.with_id(*id);) {
    if (bool changed = co_await listed_.wait(deadline); !changed)
      co_return adb_error("device offline");
  }
  co_return devices_.with_id(*id);
}

Task<> Upstream::catch_up() {
  for (Deadline deadline = after(2s); !passed(deadline);) {
    auto opened = co_await own_call();
    if (!opened) co_return;
    std::string before = list_;
    auto now = co_await opened->query("host:devices-l");
    if (!now || *now == list_) co_return;
    if (list_ == before) co_await listed_.wait(deadline);
  }
}

// This bypasses call(): in a loop of proxies, each would wait for the next to come up.
Task<Result<Upstream::Abilities>> Upstream::probe(std::string path) {
  LinkRequest request{LinkRequest::Verb::probe, std::move(path)};
  auto versions = co_await query(request.text());
  if (versions && list_has(*versions, kLinkVersion)) co_return Abilities(*versions);
  if (versions) co_return error("the adbproxy at {} lacks link version {}", name(), kLinkVersion);
  const Error& failure = versions.error();
  if (!failure.is_answer()) co_return failure;
  if (failure.from == Error::From::proxy) co_return with_remedy(failure).within("via " + name());
  co_return Abilities();
}

Task<> Upstream::keep_connected() {
  for (;;) {
    if (auto tracker = co_await connect()) {
      disconnect(co_await stay_connected(*tracker));
      if (has_moved()) continue;
    } else {
      abilities_.reset();
      link_.reset();
      dialer_.drop_warm();
      set_health(tracker.error());
    }
    co_await wanted_.wait(after(kRetryTime));
  }
}

// Gives the connection that follows the device list. It comes before the version, so that a server
// which is replaced in between ends it.
Task<Result<UpstreamConnection>> Upstream::connect() {
  route_.reset();
  if (auto found = co_await dialer_.look_up(); !found) co_return unreachable(found.error());
  bool hurries = expect_ == Expect::proxy;
  if (hurries) dialer_.keep_warm(kFewWarm);
  auto finding = dialer_.try_each_address<Abilities>([this] { return probe(kInstance); });
  auto opening = hurries ? open_link() : Task<Result<UpstreamConnection>>();
  auto abilities = co_await finding;
  if (!abilities) co_return abilities.error();
  abilities_ = *abilities;
  was_proxy_ = is_proxy();
  if (is_proxy()) {
    if (!hurries) opening = open_link();
    auto opened = co_await opening;
    if (!opened) co_return opened.error();
    link_.emplace(std::move(*opened));
  }
  auto tracker = co_await dial();
  if (!tracker) co_return tracker.error();
  if (can(kOwnListAbility)) introduce(*tracker);
  auto listing = tracker->query("host:track-devices-l");
  auto asking = query("host:version");
  // Two hubs that dial each other at the same moment both pass the first probe.
  if (is_proxy() && shares_list_ && !hurries) {
    if (auto clear = co_await probe(kInstance); !clear) co_return clear.error();
  }
  auto list = co_await listing;
  if (!list && !list.error().is_answer()) co_return list.error();
  auto version = co_await asking;
  if (int number = version ? parse_number<int>(*version, 16).value_or(0) : kServerVersion;
      number < kServerVersion) {
    co_return error(
        "the adb server at {} is version {}, and adbproxy needs {}: install platform-tools 29 or "
        "later there",
        name(), number, kServerVersion);
  }
  if (!list) co_return list.error();
  version_ = version ? std::optional(*version) : std::nullopt;
  if (!link_) devices_.update({});  // a server's devices are never those that a link had
  take_list(std::move(*list));
  co_return std::move(tracker);
}

Task<Result<UpstreamConnection>> Upstream::open_link() {
  auto control = co_await dial();
  if (!control) co_return control.error();
  LinkRequest request{LinkRequest::Verb::link, link_token_};
  if (auto asked = co_await control->ask(request.text()); !asked) co_return asked.error();
  co_return std::move(control);
}

// Makes the requests of `call` the link's own. That also proves that the link stands, and so that a
// transport id still means the same device.
void Upstream::introduce(UpstreamConnection& call) const {
  call.add_step(LinkRequest{LinkRequest::Verb::as, link_token_}.text());
}

void Upstream::take_list(std::string text) {
  list_ = std::move(text);
  devices_.update(parse_device_list(list_), parse_away_lines(list_));
}

Task<Error> Upstream::stay_connected(UpstreamConnection& tracker) {
  epoch_++;
  connected_ = true;
  own_ip_ = tracker.peer().stream->socket()->local_address().ip();
  if (!own_ip_.is_loopback()) route_ = source_for(dialer_.address());
  server_files_ = link_ ? std::nullopt : server_file_limit(dialer_.address());
  for (Observer* observer : observers_) observer->connected(*this);
  set_health(std::nullopt);
  Task<Error> listing = follow_devices(tracker);
  Task<Error> checking = check_health();
  Task<Error> linking = follow_link();
  co_await FirstOf(Deadline::never, listing, checking, linking);
  co_return (linking.done() ? linking : listing.done() ? listing : checking).result();
}

Task<Error> Upstream::follow_link() {
  if (!link_) co_await sleep_until(Deadline::never);
  for (;;) {
    auto text = co_await link_->read_text(after(kLinkSilence));
    if (!text) co_return text.error();
    for (Observer* observer : observers_) observer->link_message(*this, parse_link_message(*text));
  }
}

Task<Error> Upstream::follow_devices(UpstreamConnection& tracker) {
  for (;;) {
    auto list = co_await tracker.read_text(Deadline::never);
    if (!list) co_return list.error();
    take_list(std::move(*list));
    announce_devices();
  }
}

Task<Error> Upstream::check_health() {
  Ip dialled = dialer_.address().ip();
  Task<> beating;
  for (Deadline next_beat = after(kHeartbeat);;) {
    if (link_) dialer_.keep_warm(can(kCrowded) ? kFewWarm : kMostWarm);
    Deadline next_look = route_ ? after(1s) : next_beat;
    bool asked = co_await wanted_.wait(next_look);
    if (has_moved()) co_return error("our own address has changed");
    if (!dialer_.has(dialled)) co_return error("{} has a new address", name());
    if (!asked && !passed(next_beat)) continue;
    next_beat = after(kHeartbeat);
    if (link_) {
      auto sent = co_await link_->peer().write(frame("ping"), after(kServerTime));
      if (!sent) co_return unreachable(sent.error());
    }
    if (beating.done()) beating = beat();
  }
}

// A frozen server keeps its connections and its devices, so only asking finds it out.
Task<> Upstream::beat() {
  if (std::exchange(doubts_name_, false) || outage_) {
    Ip dialled = dialer_.address().ip();
    std::ignore = co_await dialer_.look_up();
    if (!dialer_.has(dialled)) co_return wanted_.notify();
  }
  auto alive = co_await probe(std::string());
  if (alive && *alive) abilities_ = *alive;
  if (!alive) dialer_.drop_warm();  // a NAT may have forgotten the other ready ones too
  set_health(alive ? std::nullopt : std::optional(alive.error()));
}

// Connections from an address that we no longer have stay silent, and never fail.
bool Upstream::has_moved() const {
  auto now = route_ ? source_for(dialer_.address()) : std::nullopt;
  return now && now != route_;
}

void Upstream::reload() {
  doubts_name_ = true;
  wanted_.notify();
  if (server_files_) server_files_ = server_file_limit(dialer_.address());
}

// A server takes its devices with it. A link that breaks says nothing about them.
void Upstream::disconnect(const Error& cause) {
  connected_ = false;
  if (has_moved()) {
    log::info("reconnecting to {}: {}", name(), cause.text);
    outage_ = cause;  // whoever waits gets the next attempt's result
  } else {
    set_health(cause);
  }
  link_ ? devices_.park() : devices_.update({});
  link_.reset();
  abilities_.reset();
  dialer_.drop_warm();
  announce_devices();
}

void Upstream::set_health(std::optional<Error> outage) {
  bool is_news = outage && (!reported_ || !outage_ || outage_->text != outage->text);
  if (is_news && expect_ != Expect::proxy) {
    log::warn("upstream {}: {}", outage_ ? "is down" : "lost", outage->text);
  } else if (!outage && outage_) {
    log::info("upstream {} is {}{}", name(), reported_ ? "back" : "up",
              link_ ? ", linked to its adbproxy" : "");
  }
  bool changed = !std::exchange(reported_, true) || outage_.has_value() != outage.has_value();
  outage_ = std::move(outage);
  if (changed) announce_devices();
  settled_.notify();
}

void Upstream::doubt_leases(bool doubts) {
  doubts_leases_ = doubts;
  listed_.notify();
}

std::shared_ptr<void> Upstream::hold_back(const Device& device) {
  held_back_.insert(&device);
  return {nullptr, [this, &device](void* /*nothing*/) {
            held_back_.erase(held_back_.find(&device));
            listed_.notify();
          }};
}

Task<> Upstream::wait_while_away(const Device& device, Deadline deadline, Wait what) {
  auto is_back = [&] {
    return device.here() && !outage_ && !doubts_leases_ &&
           (what == Wait::for_lab || !held_back_.contains(&device));
  };
  while (awaits(device) && !is_back() && !passed(deadline))
    co_await listed_.wait(std::min(deadline, device.awaited_until));
}

void Upstream::announce_devices() {
  listed_.notify();
  for (Observer* observer : observers_) observer->devices_changed();
}

}  // namespace adbproxy
