#include "proxy/upstream/dialer.h"

#include "proxy/loop/background.h"
#include "proxy/net/socket.h"

namespace adbproxy {
namespace {

// About how long a new connection takes to be ready, and how long a burst is remembered.
constexpr Duration kBurstTime = 250ms;
constexpr Duration kDemandTime = 20s;
// Well inside the time for which the other proxy, or a NAT between us, keeps a silent connection.
constexpr Duration kWarmLife = 2min;
constexpr Duration kDialTime = 10s;
constexpr bool kSpeaksAtOnce = true;

Task<Status> shake_hands(BufferedStream& peer, TlsContext::Pointer context, Deadline deadline) {
  Deadline is_slow = after(kRefusalTime);
  Status shaken = co_await Tls::start(peer, std::move(context)).shake_hands(peer, deadline);
  if (shaken) co_return shaken;
  Error::Kind kind = shaken.error().kind;
  if (passed(is_slow) && (kind == Error::Kind::closed || kind == Error::Kind::other))
    co_return error("it gave up on our slow TLS handshake").as(Error::Kind::busy);
  if (kind != Error::Kind::closed) co_return shaken;
  co_return error(
      "it hung up in the TLS handshake; check that this is the lab's --listen-tls port");
}

}  // namespace

Task<Status> Dialer::look_up() {
  if (lookup_.done()) lookup_ = find_addresses();
  Deadline deadline = after(addresses_.empty() ? 10s : 1s);
  if (!lookup_.done()) co_await looked_up_.wait(deadline);
  co_return addresses_.empty() ? lookup_failure_ : Status{};
}

Task<> Dialer::find_addresses() {
  std::function find = [spec = spec_] { return resolve(spec); };
  lookup_failure_ = error("cannot resolve {}: no answer", spec_.name);
  Result<std::vector<Address>> found;
  if (needs_lookup(spec_)) {
    found = co_await result_in_background(find);
  } else {
    found = find();
  }
  looked_up_.notify();
  if (!found) {
    lookup_failure_ = found.error();
    co_return;
  }
  // Stay with the address that works, if the name still has it.
  auto current =
      addresses_.empty() ? found->end() : std::ranges::find(*found, address().ip(), &Address::ip);
  std::rotate(found->begin(), current, found->end());
  addresses_ = std::move(*found);
}

bool Dialer::has(const Ip& ip) const {
  return std::ranges::count(addresses_, ip, &Address::ip) > 0;
}

Task<Result<BufferedStream>> Dialer::dial() {
  if (addresses_.empty()) co_return error("{} is not resolved yet", spec_.name);
  if (most_warm_ > 0) note_demand();
  while (!warm_.empty()) {
    Task<Result<BufferedStream>> ready = std::move(warm_.front().peer);
    warm_.pop_front();
    if (ready.done()) {
      auto peer = ready.result();
      if (!peer || !peer->read_now().blocked()) continue;
      top_up();
      co_return std::move(peer);
    }
    top_up();
    co_return co_await ready;
  }
  Task<Result<BufferedStream>> opening = open(kSpeaksAtOnce);
  top_up();
  co_return co_await opening;
}

Task<Result<BufferedStream>> Dialer::open(bool speak_first) {
  if (tls_) co_return co_await connect(address());
  auto socket = Socket::dial(address(), speak_first);
  if (!socket) co_return socket.error();
  co_return BufferedStream(std::move(*socket));
}

Task<Result<BufferedStream>> Dialer::connect(Address address) {
  Deadline deadline = after(kDialTime);
  for (Backoff backoff(20ms, 500ms);; co_await backoff.pause()) {
    auto socket = co_await Socket::connect(address, deadline);
    if (!socket) co_return socket.error();
    BufferedStream peer(std::move(*socket));
    Status shaken;
    if (tls_) shaken = co_await shake_hands(peer, tls_, deadline);
    if (shaken) co_return std::move(peer);
    if (shaken.error().kind != Error::Kind::busy || passed(deadline)) co_return shaken.error();
  }
}

void Dialer::note_demand() {
  if (passed(burst_end_)) {
    burst_ = 0;
    burst_end_ = after(kBurstTime);
  }
  demand_ = std::max(demand_, ++burst_);
  if (burst_ > demand_ / 2) demand_end_ = after(kDemandTime);
}

void Dialer::keep_warm(size_t most) {
  most_warm_ = most;
  if (passed(demand_end_)) demand_ = 0;
  if (!warm_.empty() && passed(warm_.front().expiry)) warm_.pop_front();
  top_up();
}

void Dialer::drop_warm() {
  most_warm_ = demand_ = burst_ = 0;
  warm_.clear();
}

void Dialer::top_up() {
  size_t wanted = std::min(std::max(demand_, kFewWarm), most_warm_);
  while (warm_.size() > wanted) warm_.pop_front();
  while (warm_.size() < wanted) warm_.push_back({open(!kSpeaksAtOnce), after(kWarmLife)});
}

}  // namespace adbproxy
