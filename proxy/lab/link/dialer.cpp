#include "proxy/lab/link/dialer.h"

#include <functional>
#include <utility>

#include "proxy/core/loop/sync.h"
#include "proxy/core/net/socket.h"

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

Dialer::Dialer(const Destination& destination, Host& host)
    : host_(host), tls_(destination.tls), web_proxy_(destination.web_proxy) {
  if (web_proxy_) web_proxy_host_.emplace(web_proxy_->spec);
}

Task<Result<BufferedStream>> Dialer::connect_once(Address address, Deadline deadline) {
  auto socket = co_await Socket::connect(address, deadline);
  if (!socket) co_return explain(socket.error());
  BufferedStream peer(std::move(*socket));
  Status made;
  if (web_proxy_) made = co_await web_proxy_->open_tunnel(peer, host_.spec(), deadline);
  if (!made) co_return explain(made.error());
  if (tls_) made = co_await shake_hands(peer, tls_, deadline);
  if (made) co_return std::move(peer);
  if (!web_proxy_ || made.error().kind != Error::Kind::wrong_peer) co_return made.error();
  // Some web proxies answer in the place of a target that is down, so this failure can pass.
  co_return error(
      "through the web proxy {}: {}. If the lab is up and this lasts, the proxy probably inspects "
      "TLS, and its admin must exempt {}",
      web_proxy_->name(), made.error().text, host_.spec().name);
}

Error Dialer::explain(const Error& failure) const {
  if (!web_proxy_) return failure;
  return error("through the web proxy {}: {}; {}", web_proxy_->name(), failure.text, kBypassAdvice)
      .as(failure.kind);
}

Task<Result<BufferedStream>> Dialer::connect() {
  if (!first_hop().current_ip()) co_return error("{} is not resolved yet", first_hop().spec().name);
  Address address = first_hop().address();
  Deadline deadline = after(kDialTime);
  for (Backoff backoff(20ms, 500ms);; co_await backoff.pause()) {
    auto peer = co_await connect_once(address, deadline);
    if (peer || peer.error().kind != Error::Kind::busy || passed(deadline))
      co_return std::move(peer);
  }
}

Task<Result<BufferedStream>> Dialer::connect_to_any() {
  if (Status found = co_await first_hop().look_up(); !found) co_return explain(found.error());
  std::function attempt = [this] { return connect(); };
  co_return co_await first_hop().try_each_address(attempt);
}

}  // namespace adbproxy
