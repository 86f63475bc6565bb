#include "proxy/lab/lease/lab_connection.h"

#include <algorithm>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/frame.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/link/dialer.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {
namespace {

constexpr Duration kPingTime = 5s;
constexpr Duration kLabSilence = 15s;
// A lab that has been too busy to speak for this long is more likely frozen.
constexpr Duration kBusyTime = 2min;

Task<> keep_pinging(Channel& channel) {
  for (;;) {
    co_await sleep_for(kPingTime);
    channel.send(frame("do=ping"));
  }
}

}  // namespace

LabConnection::LabConnection(LeaseParts& parts, LabUpstream& proxy, Role role)
    : RemoteLab(parts.machine, proxy.lab(), role),
      outages_(parts.fleet.outages),
      store_(parts.store) {
  upstream = &proxy;
  if (std::string_view flag = parts.settings.flag_for_own_devices(); !flag.empty()) {
    refusal = fmt::format(
        "a hub cannot apply its {} to the devices of another adbproxy; give that option to the "
        "lab, and not to the hub",
        flag);
  }
}

void LabConnection::keep(const std::string& token, const Form& record) {
  Form line = record;
  if (!line.fields.empty() && line.get("lab").empty()) line.add("lab", lab);
  store_.put("released " + token, line);
}

void LabConnection::speak() {
  if (task_.done()) task_ = keep_open();
  send_messages();
}

void LabConnection::send_messages() {
  if (!channel_) return;
  std::string batch;
  for (const Form& message : take_messages()) batch += frame(message.text());
  channel_->send(batch);
}

Task<> LabConnection::keep_open() {
  while (needs_connection()) {
    Error failure = co_await converse();
    channel_.reset();

    LeaseStatus status = status_after(failure);
    lose_connection(status);
    heard_.notify();
    // Those whom a busy lab has turned away must not all return at once, nor before its holders.
    bool is_turned_away = status.state == LeaseStatus::State::waiting && !holds_any();
    Duration pause = around(is_turned_away ? 2s : 400ms);
    if (needs_connection()) co_await sleep_for(pause);
  }
  silent_.reset();
}

// What a failure of the lease connection means for the leases on it.
LeaseStatus LabConnection::status_after(const Error& failure) {
  using enum LeaseStatus::State;
  busy_until_ = std::min(busy_until_, after(kBusyTime));
  if (failure.kind == Error::Kind::busy && (failure.is_answer() || !passed(busy_until_)))
    return {waiting, "the lab is busy: " + failure.text};
  // Whatever answers in a lab's place while we hold its device may be gone in a moment.
  if (failure.kind == Error::Kind::wrong_peer && !holds_any()) return {ended, failure.text};
  if (!failure.is_answer()) return {down, failure.text};
  if (failure.from == Error::From::adb) {
    return {ended,
            "it is a stock adb server, which has no leases; run `adbproxy --leases FILE` on its "
            "host, and give that as the lab"};
  }
  return {ended, upstream->link().with_remedy(failure).text};
}

Task<Status> LabConnection::open() {
  channel_.reset();
  auto call = co_await upstream->link().open();
  if (!call) co_return call.error();
  Link::tie_to_connection(*call->peer().stream);
  channel_ = std::make_unique<Channel>(call->take_stream());
  channel_->send(frame(LinkRequest{LinkRequest::Verb::leases, upstream->link().token()}.text()));
  send_messages();
  Deadline is_slow = after(kRefusalTime);
  auto opened = co_await read_status(channel_->peer(), after(kServerTime));
  if (!opened && !opened.error().is_answer() && passed(is_slow))
    opened = opened.error().as(Error::Kind::busy);
  co_return opened ? opened : upstream->unreachable(opened.error());
}

Task<Error> LabConnection::converse() {
  Status opened = co_await open();
  if (!opened) co_return opened.error();
  Channel& channel = *channel_;
  busy_until_ = Deadline::never;
  Task<> pinging = keep_pinging(channel);
  while (needs_connection()) {
    auto text = co_await channel.read(kLabSilence);
    if (!text && !channel.peer().ended) silent_ = std::move(channel_);
    if (!text) co_return upstream->unreachable(text.error());
    silent_.reset();
    receive(Form::parse(*text));
    heard_.notify();
  }
  co_return Error{};
}

Task<> LabConnection::flush(Deadline deadline) {
  while (!is_settled() && !passed(deadline)) co_await heard_.wait(deadline);
}

}  // namespace adbproxy
