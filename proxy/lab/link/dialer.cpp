#include "proxy/lab/link/dialer.h"

#include <array>
#include <functional>
#include <map>
#include <utility>

#include "proxy/core/loop/sync.h"
#include "proxy/core/net/socket.h"

namespace adbproxy {
namespace {

constexpr Duration kDialTime = 10s;
// After this the other way is tried too.
constexpr Duration kSlowWay = 2s;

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
  if (!web_proxy_ || !*web_proxy_) return;
  web_proxy_host_.emplace((*web_proxy_)->spec);
  way_ = Way::web_proxy;
}

Task<Result<BufferedStream>> Dialer::connect() { return connect_by(way_); }

Task<Result<BufferedStream>> Dialer::connect_by(Way way) {
  const Host& first_hop = way == Way::direct ? host_ : *web_proxy_host_;
  if (!first_hop.current_ip()) co_return error("{} is not resolved yet", first_hop.spec().name);
  Deadline deadline = after(kDialTime);
  for (Backoff backoff(20ms, 500ms);; co_await backoff.pause()) {
    auto socket = co_await Socket::connect(first_hop.address(), deadline);
    Status made = socket ? Status{} : socket.error();
    BufferedStream peer(socket ? std::move(*socket) : Socket());
    if (made && way == Way::web_proxy)
      made = co_await (*web_proxy_)->open_tunnel(peer, host_.spec(), deadline);
    if (made && tls_) made = co_await shake_hands(peer, tls_, deadline);
    if (made) co_return std::move(peer);
    if (made.error().kind != Error::Kind::busy || passed(deadline)) co_return made.error();
  }
}

Task<Result<BufferedStream>> Dialer::connect_to_any_by(Way way) {
  Host& first_hop = way == Way::direct ? host_ : *web_proxy_host_;
  if (Status found = co_await first_hop.look_up(); !found) co_return found.error();
  std::function attempt = [this, way] { return connect_by(way); };
  co_return co_await first_hop.try_each_address(attempt);
}

Task<Result<BufferedStream>> Dialer::connect_to_any() {
  if (web_proxy_host_) co_return co_await connect_either_way();
  auto peer = co_await connect_to_any_by(Way::direct);
  if (peer || web_proxy_) co_return std::move(peer);
  co_return error("{}; {}", peer.error().text, web_proxy_.error().text).as(peer.error().kind);
}

Task<Result<BufferedStream>> Dialer::connect_either_way() {
  std::array ways = {way_, way_ == Way::direct ? Way::web_proxy : Way::direct};
  std::array<Task<Result<BufferedStream>>, 2> attempts;
  std::map<Way, Error> failures;
  attempts[0] = connect_to_any_by(ways[0]);
  size_t next = 0;
  if (bool is_quick = co_await FirstOf(after(kSlowWay), attempts[0]); !is_quick) {
    attempts[1] = connect_to_any_by(ways[1]);
    co_await FirstOf(Deadline::never, attempts[0], attempts[1]);
    next = attempts[0].done() ? 0 : 1;
  }
  for (; failures.size() < 2; next = 1 - next) {
    auto attempt = attempts[next] ? std::move(attempts[next]) : connect_to_any_by(ways[next]);
    auto peer = co_await attempt;
    if (peer) way_ = ways[next];
    if (peer) co_return std::move(peer);
    failures[ways[next]] = peer.error();
  }
  const Error& proxied = failures[Way::web_proxy];
  const Error& direct = failures[Way::direct];
  Error both = error("through the web proxy {}: {}; directly: {}", (*web_proxy_)->name(),
                     proxied.text, direct.text);
  co_return both.as(direct.kind == Error::Kind::wrong_peer ? direct.kind : proxied.kind);
}

}  // namespace adbproxy
