#include "proxy/upstream/upstream.h"

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/loop/log.h"
#include "proxy/upstream/server_files.h"

namespace adbproxy {
namespace {

constexpr Duration kRetryTime = 500ms;
constexpr Duration kHeartbeat = 5s;
constexpr int kServerVersion = 41;

}  // namespace

Result<Call> Upstream::dial() {
  auto socket = dialer_.dial();
  if (!socket) return unreachable(name(), socket.error());
  return Call(std::move(*socket), name(), link_.has_value());
}

Task<Status> Upstream::wait_until_up() {
  if (outage_ || (link_ && has_moved())) {
    wanted_.notify();
    co_await settled_.wait(after(kServerTime + 1s));
  }
  co_return outage_ ? *outage_ : Status{};
}

Task<Result<Call>> Upstream::call() {
  if (auto up = co_await wait_until_up(); !up) co_return up.error();
  co_return dial();
}

Task<Result<std::string>> Upstream::query(std::string request) {
  auto opened = dial();
  if (!opened) co_return opened.error();
  co_return co_await opened->query(request);
}

Task<Result<DevicePtr>> Upstream::resolve(Selector selector) {
  auto opened = co_await call();
  if (!opened) co_return opened.error();
  if (auto picked = co_await opened->ask(selector.request()); !picked) co_return picked.error();
  if (selector.by != Selector::By::id) {
    auto id = co_await opened->read_transport_id();
    if (!id) co_return id.error();
    selector = Selector::of_id(*id);
  }
  // The list comes on another connection, and may be a moment behind.
  for (Deadline deadline = after(2s); !devices_.find(selector);) {
    bool changed = co_await listed_.wait(deadline);
    if (!changed) co_return adb_error("device offline");
  }
  co_return devices_.find(selector);
}

// This bypasses call(): in a loop of proxies, each would wait for the next to come up.
Task<Result<bool>> Upstream::probe(std::string path) {
  if (list_has(path, instance_)) {
    co_return error("the upstream {} leads back to this adbproxy; check -u", name());
  }
  LinkRequest request{LinkRequest::Verb::probe, path.empty() ? instance_ : path + ',' + instance_};
  auto versions = co_await query(request.text());
  if (versions && list_has(*versions, kLinkVersion)) co_return true;
  if (versions) co_return error("the adbproxy at {} lacks link version {}", name(), kLinkVersion);
  const Error& failure = versions.error();
  std::string_view reason = failure.text;
  if (!failure.verbatim) co_return failure;
  if (consume(reason, kOurPrefix)) co_return error("via {}: {}", name(), reason);
  co_return false;
}

Task<> Upstream::keep_connected() {
  for (;;) {
    if (auto tracker = co_await connect()) {
      disconnect(co_await stay_connected(*tracker));
      if (has_moved()) continue;
    } else {
      set_health(tracker.error());
    }
    co_await wanted_.wait(after(kRetryTime));
  }
}

// Gives the connection that follows the device list. It comes before the version, so that a server
// which is replaced in between ends it.
Task<Result<Call>> Upstream::connect() {
  route_.reset();
  if (auto found = co_await dialer_.look_up(); !found) co_return unreachable(name(), found.error());
  auto is_proxy = co_await find_working_address();
  if (!is_proxy) co_return is_proxy.error();
  std::optional<Link> link;
  if (*is_proxy) {
    auto control = dial();
    if (!control) co_return control.error();
    auto opened = co_await Link::open(std::move(*control), link_token_);
    if (!opened) co_return opened.error();
    link.emplace(std::move(*opened));
  }
  auto tracker = dial();
  if (!tracker) co_return tracker.error();
  auto list = co_await tracker->query("host:track-devices-l");
  if (!list && !list.error().verbatim) co_return list.error();
  auto version = co_await query("host:version");
  if (int number = version ? parse_number<int>(*version, 16).value_or(0) : kServerVersion;
      number < kServerVersion) {
    co_return error(
        "the adb server at {} is version {}, and adbproxy needs {}: install platform-tools 29 or "
        "later there",
        name(), number, kServerVersion);
  }
  if (!list) co_return list.error();
  if (link) {
    if (!version) co_return version.error();
    link->version = *version;
  } else {
    devices_.forget_parked();
  }
  link_ = std::move(link);
  devices_.update(parse_device_list(*list));
  co_return std::move(tracker);
}

Task<Result<bool>> Upstream::find_working_address() {
  std::optional<Error> first_failure;
  for (size_t left = dialer_.address_count(); left > 0; left--) {
    auto is_proxy = co_await probe(std::string());
    if (is_proxy) co_return is_proxy;
    if (!first_failure) first_failure = is_proxy.error();
    dialer_.try_next_address();
  }
  co_return *first_failure;
}

Task<Error> Upstream::stay_connected(Call& tracker) {
  epoch_++;
  own_ip_ = tracker.peer().socket.local_address().ip();
  if (!own_ip_.is_loopback()) route_ = source_for(dialer_.address());
  server_files_ = link_ ? std::nullopt : server_file_limit(dialer_.address());
  for (Observer* observer : observers_) observer->connected(*this);
  set_health(std::nullopt);
  announce_devices();
  Task<Error> listing = follow_devices(tracker);
  Task<Error> checking = check_health();
  if (link_) {
    Task<Error> linking = link_->follow([this](const LinkMessage& message) {
      for (Observer* observer : observers_) observer->link_message(*this, message);
    });
    co_await FirstOf(Deadline::never, listing, checking, linking);
    if (linking.done()) co_return linking.result();
  }
  co_await FirstOf(Deadline::never, listing, checking);
  co_return (listing.done() ? listing : checking).result();
}

Task<Error> Upstream::follow_devices(Call& tracker) {
  for (;;) {
    auto list = co_await tracker.read_text(Deadline::never);
    if (!list) co_return list.error();
    devices_.update(parse_device_list(*list));
    announce_devices();
  }
}

Task<Error> Upstream::check_health() {
  Ip dialled = dialer_.address().ip();
  Task<> beating;
  for (Deadline next_beat = after(kHeartbeat);;) {
    dialer_.keep_warm(link_.has_value());
    Deadline next_look = route_ ? after(1s) : next_beat;
bool asked = co_await wanted_.wait(next_look);
    if (has_moved()) co_return error("our own address has changed");
    if (!dialer_.has(dialled)) co_return error("{} has a new address", name());
    if (!asked && !passed(next_beat)) continue;
    next_beat = after(kHeartbeat);
    if (link_) {
      if (auto sent = co_await link_->ping(); !sent) co_return sent.error();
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
  if (!alive) dialer_.keep_warm(false);  // a NAT may have forgotten the other ready ones too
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
  if (has_moved()) {
    log::info("reconnecting to {}: {}", name(), cause.text);
    outage_ = cause;  // whoever waits gets the next attempt's result
  } else {
    set_health(cause);
  }
  devices_.park();
  if (!link_) devices_.forget_parked();
  link_.reset();
  dialer_.keep_warm(false);
  announce_devices();
}

void Upstream::set_health(std::optional<Error> outage) {
  if (outage && (!reported_ || !outage_ || outage_->text != outage->text)) {
    log::warn("upstream {}: {}", outage_ ? "is down" : "lost", outage->text);
  } else if (!outage && outage_) {
    log::info("upstream {} is {}{}", name(), reported_ ? "back" : "up",
              link_ ? ", linked to its adbproxy" : "");
  }
  reported_ = true;
  outage_ = std::move(outage);
  settled_.notify();
}

void Upstream::announce_devices() {
  listed_.notify();
  for (Observer* observer : observers_) observer->devices_changed();
}

}  // namespace adbproxy
