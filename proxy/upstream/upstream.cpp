#include "proxy/upstream/upstream.h"

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/loop/log.h"

namespace adbproxy {
namespace {

constexpr Duration kRetryTime = 500ms;
constexpr Duration kHeartbeat = 5s;

}  // namespace

Result<Call> Upstream::dial() {
  auto socket = dialer_.dial();
  if (!socket) return unreachable(name(), socket.error());
  return Call(std::move(*socket), name(), link_.has_value());
}

Task<Status> Upstream::wait_until_up() {
  if (outage_) {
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
    } else {
      set_health(tracker.error());
    }
    co_await wanted_.wait(after(kRetryTime));
  }
}

// Gives the connection that follows the device list. It comes before the version, so that a server
// which is replaced in between ends it.
Task<Result<Call>> Upstream::connect() {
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
  if (!list) co_return list.error();
  if (link) {
    auto version = co_await query("host:version");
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
    if (linking.done()) co_return co_await linking;
  }
  co_await FirstOf(Deadline::never, listing, checking);
  if (listing.done()) co_return co_await listing;
  co_return co_await checking;
}

Task<Error> Upstream::follow_devices(Call& tracker) {
  for (;;) {
    auto list = co_await tracker.read_text(Deadline::never);
    if (!list) co_return list.error();
    devices_.update(parse_device_list(*list));
    announce_devices();
  }
}

// A frozen server keeps its connections and its devices, so only asking finds it out.
Task<Error> Upstream::check_health() {
  for (;;) {
    dialer_.keep_warm(link_.has_value());
    co_await wanted_.wait(after(kHeartbeat));
    if (link_) {
      if (auto sent = co_await link_->ping(); !sent) co_return sent.error();
    }
    auto alive = co_await probe(std::string());
    set_health(alive ? std::nullopt : std::optional(alive.error()));
  }
}

// A server takes its devices with it. A link that breaks says nothing about them.
void Upstream::disconnect(const Error& cause) {
  set_health(cause);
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
