#include "proxy/lab/host/tls_port.h"

#include <algorithm>
#include <functional>
#include <list>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/frame.h"
#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/net/stream.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/requests.h"
#include "proxy/lab/tls/key.h"

namespace adbproxy {
namespace {

// Jobs that start together share a link, on which their handshakes can queue for many seconds. But
// a client's first bytes come right behind its connection.
constexpr Duration kHandshakeTime = 30s;
constexpr Duration kSlowHandshake = 6s;
constexpr Duration kSlowHello = 1s;

// One IPv6 host has a whole /64.
Ip network_of(Ip ip) {
  if (!ip.is_v4()) std::fill(ip.bytes.begin() + 8, ip.bytes.end(), 0);
  return ip;
}

// Anyone can start a handshake, so those have limits of their own, and count against no client.
class TlsPort {
 public:
  TlsPort(Server& server, const Parts& parts, Keyring& keyring, TlsContext::Pointer context,
          size_t max_handshakes)
      : server_(server),
        gate_(parts.gate),
        fleet_(parts.fleet),
        keyring_(keyring),
        context_(std::move(context)),
        max_handshakes_(max_handshakes) {}

  // At a limit a slow handshake makes room, so that silent peers cannot keep others out. Without
  // one, the newcomer is told why, and our own clients then try again.
  void accept(Socket socket, const Ip& peer) {
    handshakes_.remove_if([](const Handshake& handshake) { return handshake.task.done(); });
    BufferedStream connection(std::move(socket));
    Ip network = network_of(peer);
    size_t its_own = std::ranges::count(handshakes_, network, &Handshake::network);
    bool has_share = its_own < max_handshakes_ / 2;
    if (!has_share || handshakes_.size() >= max_handshakes_) {
      auto slow = std::ranges::find_if(handshakes_, [&](const Handshake& other) {
        return passed(other.is_slow) && (has_share || other.network == network);
      });
      Error reason = gate_.refuse(Refusal::limit, peer.text(), error("{}", kTooManyHandshakes));
      if (slow == handshakes_.end()) {
        connection.read_now();  // to close on an unread hello would be a reset
        return void(connection.stream->send(fail_reply(reason)));
      }
      handshakes_.erase(slow);
    }
    Handshake& handshake = handshakes_.emplace_back(Handshake{network, after(kSlowHello)});
    handshake.task = greet(std::move(connection), peer, handshake.is_slow);
  }

 private:
  struct Handshake {
    Ip network;
    Deadline is_slow;  // from then on it may have to make room
    Task<> task{};
  };

  Task<> greet(BufferedStream peer, Ip from, Deadline& is_slow) {
    Deadline deadline = after(kHandshakeTime);
    if (bool speaks = co_await peer.stream->wait(kReadable, deadline); speaks)
      is_slow = after(kSlowHandshake);
    Tls& tls = Tls::start(peer, context_);
    if (Status proved = co_await tls.shake_hands(peer, deadline); !proved)
      co_return co_await refuse(peer, tls, from, proved.error());
    keyring_.file.refresh();
    std::string fingerprint = tls.peer_fingerprint();
    bool is_known =
        keyring_.find(fingerprint) != nullptr || fleet_.joining_lab(fingerprint) != nullptr;
    if (!is_known) deadline = after(kSlowHello);
    std::optional<LinkRequest> greeting = co_await peek_at_greeting(peer, deadline);
    // The keys may have changed meanwhile. A lab's key may only join, and no other key may.
    const PublicKey* key = keyring_.find(fingerprint);
    const LabUpstream* lab = fleet_.joining_lab(fingerprint);
    bool is_lab = lab != nullptr && greeting && greeting->verb != LinkRequest::Verb::open;
    bool is_stranger_lab = lab == nullptr && greeting && greeting->verb == LinkRequest::Verb::join;
    if (greeting && !is_stranger_lab && (key != nullptr || is_lab)) {
      std::string user = key != nullptr ? key->user() : "lab " + lab->lab();
      co_return server_.welcome(std::move(peer), {from.client(), user, {}, fingerprint});
    }
    if (key != nullptr && !is_stranger_lab) {
      if (!peer.ended) co_await turn_away(peer, from, upgrade_advice());
      co_return;
    }
    gate_.refuse(
        Refusal::login, from.text(),
        is_stranger_lab
            ? error("an unknown lab asks to join; to take it, add --lab 'NAME=#{}'", fingerprint)
            : error("the key {} is not in {}", fingerprint, keyring_.file.path()));
    co_await peer.finish(fail_reply(error("{}", kUnlistedKey)), 1s);
  }

  // Nothing if the first request is no link's greeting. It stays unread.
  static Task<std::optional<LinkRequest>> peek_at_greeting(BufferedStream& peer,
                                                           Deadline deadline) {
    auto text = co_await peer.read_frame(deadline);
    std::string_view command = text ? std::string_view(*text) : "";
    if (!consume(command, "host:") || !command.starts_with("adbproxy:")) co_return std::nullopt;
    peer.unread.insert(0, frame(*text));
    auto request = parse_link_request(command);
    co_return request && request->is_greeting() ? std::optional(*request) : std::nullopt;
  }

  Task<> turn_away(BufferedStream& peer, const Ip& from, Error advice) {
    return peer.finish(fail_reply(gate_.refuse(Refusal::login, from.text(), std::move(advice))),
                       1s);
  }

  Task<> refuse(BufferedStream& peer, Tls& tls, Ip from, Error cause) {
    if (cause.kind == Error::Kind::closed) co_return;
    if (cause.kind == Error::Kind::busy)
      cause = error("no TLS handshake in {} s", kHandshakeTime / 1s);
    if (cause.kind != Error::Kind::wrong_peer)
      co_return void(gate_.refuse(Refusal::login, from.text(), cause));
    tls.stop(peer);
    Error advice = error(
        "this port speaks TLS to other adbproxies; use `adbproxy --lab HOST#FINGERPRINT`, with "
        "the value that the lab logs");
    co_await turn_away(peer, from, advice);
  }

  Server& server_;
  Gate& gate_;
  Fleet& fleet_;
  Keyring& keyring_;
  TlsContext::Pointer context_;
  size_t max_handshakes_;
  std::list<Handshake> handshakes_;  // oldest first
};

}  // namespace

// The listeners own the port, so its handshakes end with them.
Listener::OnAccept tls_port(Server& server, const Parts& parts, Keyring& keyring,
                            TlsContext::Pointer context, size_t most) {
  return std::bind_front(&TlsPort::accept,
                         std::make_shared<TlsPort>(server, parts, keyring, context, most));
}

}  // namespace adbproxy
