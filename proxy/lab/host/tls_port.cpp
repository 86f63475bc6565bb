// The --listen-tls ports. Nothing passes before a listed key is proved.
#include <algorithm>
#include <functional>
#include <list>
#include <memory>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/frame.h"
#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/server/server.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/link/requests.h"
#include "proxy/lab/tls/key.h"
#include "proxy/lab/tls/keyring.h"
#include "proxy/lab/tls/tls.h"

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

}  // namespace

// Anyone can start a handshake, so those have limits of their own, and count against no client.
class Server::TlsPort {
 public:
  TlsPort(Server& server, Keyring& keyring, TlsContext::Pointer context, size_t max_handshakes)
      : server_(server),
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
    if (const PublicKey* key = keyring_.find(fingerprint)) {
      tls.grant_resumption();
      co_return server_.welcome(std::move(peer), {from.client(), key->user(), {}, fingerprint});
    }
    if (const Upstream* lab = server_.core_.fleet.joining_lab(fingerprint)) {
      Client client{from.client(), "lab " + lab->lab(), {}, fingerprint};
      if (bool joins = co_await asks_to_join(peer, deadline); joins) {
        tls.grant_resumption();
        co_return server_.welcome(std::move(peer), client);
      }
    }
    gate_.refuse(Refusal::login, from.text(),
                 error("the key {} is not in {}", fingerprint, keyring_.file.path()));
    co_await peer.finish(fail_reply(error("{}", kUnlistedKey)), 1s);
  }

  // That is all that a lab's key may do. The request stays unread.
  static Task<bool> asks_to_join(BufferedStream& peer, Deadline deadline) {
    auto text = co_await peer.read_frame(deadline);
    std::string_view command = text ? std::string_view(*text) : "";
    if (!consume(command, "host:")) co_return false;
    peer.unread.insert(0, frame(*text));
    auto request = parse_link_request(command);
    co_return command.starts_with("adbproxy:") && request &&
        (request->verb == LinkRequest::Verb::join || request->verb == LinkRequest::Verb::resume);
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
    co_await peer.finish(fail_reply(gate_.refuse(Refusal::login, from.text(), advice)), 1s);
  }

  Server& server_;
  Gate& gate_ = server_.core_.gate;
  Keyring& keyring_;
  TlsContext::Pointer context_;
  size_t max_handshakes_;
  std::list<Handshake> handshakes_;  // oldest first
};

// The listeners own it, so its handshakes end with them.
Listener::OnAccept Server::tls_port(Keyring& keyring, TlsContext::Pointer context, size_t most) {
  return std::bind_front(&TlsPort::accept,
                         std::make_shared<TlsPort>(*this, keyring, context, most));
}

}  // namespace adbproxy
