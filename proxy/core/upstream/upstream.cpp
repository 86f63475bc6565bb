#include "proxy/core/upstream/upstream.h"

#include <algorithm>
#include <utility>

#include "protocol/text.h"
#include "proxy/core/net/socket.h"

namespace adbproxy {

Upstream::Upstream(Destination destination, std::optional<Devices::Naming> naming,
                   IsLeased is_leased)
    : destination_(std::move(destination)),
      is_leased_(std::move(is_leased)),
      name_(lab().empty() || destination_.joins
                ? lab() + destination_.address
                : fmt::format("{} ({})", lab(), destination_.address)),
      shares_list_(naming),
      carrier_(destination_),
      devices_(this, std::move(naming)) {}

void Upstream::start(Expect expect) {
  if (!was_tried() && (expect == Expect::proxy || destination_.tls)) carrier_.use_link();
  expect_ = expect;
  if (is_stopped()) task_ = keep_connected();
}

void Upstream::stop() {
  task_ = {};
  outage_ = error("{} is not in use", name());
  state_ = State::down;
  disconnect(*outage_);
}

// The ping makes a dead connection fail at once if its host is back, and else it falls silent.
Task<Status> Upstream::adopt(LinkPtr link) {
  constexpr Duration kProofOfLife = 6s;
  LinkPtr old = carrier_.link();
  if (old) old->ping();
  for (Deadline deadline = after(kProofOfLife);
       old && old->state() == Link::State::connected && !passed(deadline);)
    co_await old->changed.wait(deadline);
  if (carrier_.link() != old || (old && old->state() == Link::State::connected))
    co_return error("another lab with this key has joined as {}; give each lab its own --identity",
                    lab());
  if (old) old->end(error("the lab's adbproxy was restarted").as(Error::Kind::lab_lost));
  carrier_.adopt(std::move(link));
  wanted_.notify();
  co_return Status{};
}

Task<Result<BufferedStream>> Upstream::connect_alone() {
  auto peer = co_await carrier_.open_afresh();
  if (!peer) co_return unreachable(peer.error());
  co_return std::move(peer);
}

Error Upstream::unreachable(const Error& cause) const {
  if (cause.is_answer()) return cause;
  bool is_lab = proxy() != nullptr || !lab().empty();
  return cause.within((is_lab ? "cannot reach the lab " : "cannot reach the adb server at ") +
                      name());
}

Error Upstream::loss() const {
  if (server() != nullptr)
    return error("the lab's adb server stopped").as(Error::Kind::server_lost);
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
  auto peer = co_await carrier_.open();
  if (!peer) co_return unreachable(peer.error());
  Socket* socket = peer->stream->plain();
  if (socket != nullptr && proxy() != nullptr) socket->take_reset_for(Socket::Reset::cut);
  co_return UpstreamConnection(std::move(*peer), *this);
}

Task<Status> Upstream::wait_until_up() {
  // What goes into a link that has just broken would count as sent, if the lab has restarted.
  LinkPtr link = outage_ ? nullptr : carrier_.link();
  while (link && link->state() == Link::State::disconnected && !link->trouble())
    co_await link->changed.wait();
  if (outage_ || (is_linked() && route_.has_moved())) {
    wanted_.notify();
    co_await settled_.wait(after(kServerTime + 1s));
  }
  co_return outage_ ? *outage_ : Status{};
}

Task<Result<UpstreamConnection>> Upstream::call() {
  if (auto up = co_await wait_until_up(); !up) co_return up.error();
  co_return co_await dial();
}

// The step also proves that the link stands, and so that a transport id still means the same
// device.
Task<Result<UpstreamConnection>> Upstream::own_call(const Device* device) {
  bool must_hold = device != nullptr && is_leased_(*device);
  auto opened = co_await call();
  if (!opened || !is_linked()) co_return std::move(opened);
  auto verb = must_hold && can(kResumableVersion) ? LinkRequest::Verb::held : LinkRequest::Verb::as;
  opened->add_step(LinkRequest{verb, link_token_}.text());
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
           (what == Wait::for_lab || !holds_back(device));
  };
  while (awaits(device) && !is_back() && !passed(deadline))
    co_await listed_.wait(std::min(deadline, device.awaited_until));
}

void Upstream::announce_devices() {
  listed_.notify();
  for (Observer* observer : observers_) observer->devices_changed();
}

}  // namespace adbproxy
