// The half of Upstream that stays connected. A session lasts as long as the connection that follows
// the device list and, on a link, the control connection.
#include "proxy/loop/log.h"
#include "proxy/upstream/upstream.h"

namespace adbproxy {
namespace {

constexpr Duration kRetryTime = 500ms;
constexpr Duration kHeartbeat = 5s;

}  // namespace

Task<> Upstream::keep_connected() {
  for (;;) {
    co_await stay_connected();
    co_await wanted_.wait(after(kRetryTime));
  }
}

Task<> Upstream::stay_connected() {
  auto is_proxy = co_await find_working_address();
  if (!is_proxy) co_return set_health(is_proxy.error());
  std::optional<Call> control;
  if (*is_proxy) {
    auto opened = co_await open_link();
    if (!opened) co_return set_health(opened.error());
    control.emplace(std::move(*opened));
  }
  auto tracker = co_await open_tracker(*is_proxy);
  if (!tracker) co_return set_health(tracker.error());

  connected_ = true;
  linked_ = *is_proxy;
  epoch_++;
  own_ip_ = tracker->peer().socket.local_address().ip();
  for (Observer* observer : observers_) observer->connected();
  set_health(std::nullopt);
  announce_devices();
  Jobs readers;
  readers.add(follow_devices(*tracker));
  if (linked_) {
    for (Observer* observer : observers_) observer->link_opened();
    readers.add(follow_link(*control));
  }

  // A frozen server keeps its connections and its devices, so only asking finds it out.
  while (connected_) {
    dialer_.keep_warm(linked_);
    co_await wanted_.wait(after(kHeartbeat));
    if (linked_) std::ignore = co_await control->write_frame("ping");
    if (!connected_) break;
    auto alive = co_await probe(std::string());
    if (connected_) set_health(alive ? std::nullopt : std::optional(alive.error()));
  }
  settled_.notify();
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

Task<Result<Call>> Upstream::open_link() {
  auto control = dial();
  if (!control) co_return control.error();
  LinkRequest request{LinkRequest::Verb::link, link_token_};
  if (auto asked = co_await control->ask(request.text()); !asked) co_return asked.error();
  co_return std::move(control);
}

// Also takes in the first list and, over a link, the version. The tracker comes first, so that a
// server which is replaced in between ends the session.
Task<Result<Call>> Upstream::open_tracker(bool over_link) {
  auto tracker = dial();
  if (!tracker) co_return tracker.error();
  auto list = co_await tracker->query("host:track-devices-l");
  if (!list) co_return list.error();
  if (over_link) {
    auto asking = dial();
    if (!asking) co_return asking.error();
    auto version = co_await asking->query("host:version");
    if (!version) co_return version.error();
    version_ = *version;
  } else {
    devices_.forget_parked();
  }
  devices_.update(parse_device_list(*list));
  co_return std::move(tracker);
}

Task<> Upstream::follow_devices(Call& tracker) {
  for (;;) {
    auto list = co_await tracker.read_text(Deadline::never);
    if (!connected_) co_return;
    if (!list) co_return disconnect(list.error());
    devices_.update(parse_device_list(*list));
    announce_devices();
  }
}

Task<> Upstream::follow_link(Call& control) {
  for (;;) {
    auto text = co_await control.read_text(after(kLinkSilence));
    if (!connected_) co_return;
    if (!text) co_return disconnect(text.error());
    for (Observer* observer : observers_) observer->link_message(parse_link_message(*text));
  }
}

// A server takes its devices with it. A link that breaks says nothing about them.
void Upstream::disconnect(const Error& cause) {
  set_health(cause);
  devices_.park();
  if (!linked_) devices_.forget_parked();
  connected_ = linked_ = false;
  version_.reset();
  dialer_.keep_warm(false);
  announce_devices();
  wanted_.notify();
}

void Upstream::set_health(std::optional<Error> outage) {
  if (outage && (!reported_ || !outage_ || outage_->text != outage->text)) {
    log::warn("upstream {}: {}", outage_ ? "is down" : "lost", outage->text);
  } else if (!outage && outage_) {
    log::info("upstream {} is {}{}", name(), reported_ ? "back" : "up",
              linked_ ? ", linked to its adbproxy" : "");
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
