#include "proxy/net/dialer.h"

#include "proxy/loop/background.h"
#include "proxy/net/socket.h"

namespace adbproxy {
namespace {

constexpr Duration kDialTime = 10s;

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

std::optional<Ip> Dialer::current_ip() const {
  return addresses_.empty() ? std::nullopt : std::optional(address().ip());
}

bool Dialer::has(const Ip& ip) const {
  return std::ranges::count(addresses_, ip, &Address::ip) > 0;
}

Task<Result<BufferedStream>> Dialer::dial() {
  if (tls_ || addresses_.empty()) co_return co_await connect();
  constexpr bool kSpeaksAtOnce = true;
  auto socket = Socket::dial(address(), kSpeaksAtOnce);
  if (!socket) co_return socket.error();
  co_return BufferedStream(std::move(*socket));
}

Task<Result<BufferedStream>> Dialer::connect() {
  if (addresses_.empty()) co_return error("{} is not resolved yet", spec_.name);
  Deadline deadline = after(kDialTime);
  for (Backoff backoff(20ms, 500ms);; co_await backoff.pause()) {
    auto socket = co_await Socket::connect(address(), deadline);
    if (!socket) co_return socket.error();
    BufferedStream peer(std::move(*socket));
    Status shaken;
    if (tls_) shaken = co_await shake_hands(peer, tls_, deadline);
    if (shaken) co_return std::move(peer);
    if (shaken.error().kind != Error::Kind::busy || passed(deadline)) co_return shaken.error();
  }
}

Task<Result<BufferedStream>> Dialer::connect_to_any() {
  if (Status found = co_await look_up(); !found) co_return found.error();
  std::function attempt = [this] { return connect(); };
  co_return co_await try_each_address(attempt);
}

}  // namespace adbproxy
