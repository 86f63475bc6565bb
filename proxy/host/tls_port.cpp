#include "proxy/host/tls_port.h"

#include "protocol/frame.h"
#include "protocol/link.h"

namespace adbproxy {
namespace {

constexpr Duration kHandshakeTime = 10s;
constexpr Duration kSlowHandshake = 1s;
constexpr uint64_t kHandshakeSliceNs = 1'000'000;

// One IPv6 host has a whole /64.
Ip network_of(Ip ip) {
  if (!ip.is_v4()) std::fill(ip.bytes.begin() + 8, ip.bytes.end(), 0);
  return ip;
}

}  // namespace

Result<Address> TlsPort::listen(const Address& address) {
  auto listener = Listener::open(address, std::bind_front(&TlsPort::accept, this));
  if (!listener) return error("cannot listen on {}: {}", address.text(), listener.error().text);
  return listeners_.emplace_back(std::move(*listener))->address();
}

// At a limit a slow handshake makes room, so that silent peers cannot keep others out.
void TlsPort::accept(Socket socket, const Ip& peer) {
  handshakes_.remove_if([](const Handshake& handshake) { return handshake.task.done(); });
  Ip network = network_of(peer);
  bool has_share = static_cast<size_t>(std::ranges::count(
                       handshakes_, network, &Handshake::network)) < max_handshakes_ / 4;
  if (!has_share || handshakes_.size() >= max_handshakes_) {
    auto oldest = has_share ? handshakes_.begin()
                            : std::ranges::find(handshakes_, network, &Handshake::network);
    Error reason = gate_.refuse(Refusal::limit, peer.text(), error("{}", kTooManyHandshakes));
    if (!passed(oldest->is_slow)) return void(socket.send(fail_reply(reason)));
    handshakes_.erase(oldest);
  }
  handshakes_.push_back(
      {network, after(kSlowHandshake), greet(BufferedSocket(std::move(socket)), peer)});
}

Task<> TlsPort::greet(BufferedSocket peer, Ip from) {
  Status proved = co_await shake_hands(peer);
  if (!proved) {
    if (proved.error().kind == Error::Kind::closed) co_return;
    Error reason = gate_.refuse(Refusal::login, from.text(), proved.error());
    if (peer.socket.tls() == nullptr) co_await peer.finish(fail_reply(reason), 1s);
    co_return;
  }
  keyring_.file.refresh();
  std::string fingerprint = peer.socket.tls()->peer_fingerprint();
  if (const PublicKey* key = keyring_.find(fingerprint)) {
    peer.socket.tls()->grant_resumption();
    co_return welcome_(std::move(peer), {from.client(), key->user(), {}, fingerprint});
  }
  gate_.refuse(Refusal::login, from.text(),
               error("the key {} is not in {}", fingerprint, keyring_.file.path()));
  co_await peer.finish(fail_reply(error("{}", kUnlistedKey)), 1s);
}

// Handshakes take turns, and after each millisecond of
// their work the loop serves the streams.
Task<Status> TlsPort::shake_hands(BufferedSocket& peer) {
  Deadline deadline = after(kHandshakeTime);
  while (!peer.ended && (peer.socket.tls() == nullptr || !peer.socket.tls()->is_established())) {
    bool ready = co_await peer.socket.wait(kReadable, deadline);
    if (!ready) co_return error("no TLS handshake in {} s", kHandshakeTime / 1s);
    auto turn = co_await turns_.take(std::string());
    if (spent_ns_ >= kHandshakeSliceNs) {
      co_await sleep_for(1ms);
      spent_ns_ = 0;
    }
    uint64_t start = uv_hrtime();
    if (peer.socket.tls() == nullptr) peer.socket.start_tls(context_);
    peer.read_now();
    spent_ns_ += uv_hrtime() - start;
  }
  if (!peer.ended) co_return Status{};
  Error cause = peer.socket.tls()->ended().value_or(connection_closed());
  if (cause.kind != Error::Kind::wrong_peer) co_return cause;
  peer.socket.stop_tls();
  peer.ended = false;
  co_return error(
      "this port speaks TLS to other adbproxies; use `adbproxy --lab HOST#FINGERPRINT`, with "
      "the value that the lab logs");
}

}  // namespace adbproxy
