#include "proxy/lab/device/login.h"

#include <utility>

#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/lab/common/http_stream.h"
#include "proxy/lab/device/websocket.h"

namespace adbproxy {

Login::Login(const Parts& parts, const Access& access, Admission& admission)
    : client{admission.client()}, parts_(parts), access_(access), admission_(admission) {}

Task<bool> Login::run(BufferedStream peer) {
  for (Deadline deadline = after(kRequestTime); peer.unread.size() < 4;) {
    if (auto filled = co_await peer.fill(deadline); !filled) co_return false;
  }
  bool is_http = may_be_http(peer.unread);
  if (is_http) {
    auto request = co_await read_http_head(peer, after(kRequestTime));
    if (auto refusal = upgrade(*peer.stream, request)) {
      co_await peer.finish(refusal->bytes(), 1s);
      co_return false;
    }
  }
  transport.stream = std::move(peer.stream);
  unread = is_http ? transport.start_websocket(peer.unread) : peer.unread;

  deadline_ = after(kLoginTime);
  auto done = co_await shake_hands();
  if (done) co_return true;
  if (done.error().kind != Error::Kind::closed) refuse(kind_, done.error());
  admission_.end(done.error().text);
  // After a close, adb would redial four times a second. Left waiting, it shows "unauthorized".
  if (offered_key_ && !is_http)
    for (Status open; open; unread.clear()) open = co_await fill();
  co_await transport.finish();
  co_return false;
}

Error Login::refuse(Refusal kind, const Error& reason) {
  return parts_.gate.refuse(kind, client.address.text(), reason);
}

// Starts a WebSocket, or else gives the response that says why not.
std::optional<HttpResponse> Login::upgrade(Stream& stream, const Result<HttpRequest>& request) {
  auto forbid = [&](const Error& why) { return http_error(403, refuse(Refusal::origin, why)); };
  if (!request) return http_error(400, refuse(Refusal::malformed, request.error()));
  // Any web page can dial a private address. Programs other than browsers send no origin.
  std::string_view origin = request->header("origin");
  if (request->headers.contains("origin") && !parts_.origins.contains(origin))
    return forbid(error("the origin '{}' is not listed with --origin", origin));
  if (access_.tls) return forbid(error("--tls is on, and this WebSocket would not be encrypted"));
  auto accepted = websocket_accept(*request);
  if (!accepted)
    return http_error(426, refuse(Refusal::malformed, accepted.error()),
                      "Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\n");
  stream.send(*accepted);  // a new connection has room for it
  return std::nullopt;
}

Task<Status> Login::shake_hands() {
  if (auto begun = co_await await_first_byte(); !begun) co_return begun;
  auto hello = co_await next_packet();
  if (!hello) co_return hello.error();
  auto terms = negotiate(*hello);
  if (!terms) co_return terms.error();
  transport.terms = *terms;
  if (access_.keyring == nullptr) co_return Status{};
  kind_ = Refusal::login;
  if (access_.tls) co_return co_await check_certificate();
  co_return co_await check_signature();
}

Task<Status> Login::check_signature() {
  for (int attempt = 0; attempt < kMaxAttempts; attempt++) {
    std::string token = random_bytes(kAuthTokenSize);
    send({Command::auth, kAuthToken, 0, token});
    auto answer = co_await next_packet();
    if (!answer) co_return answer.error();
    if (answer->command != Command::auth)
      co_return error("sent {} before logging in", command_name(answer->command));
    offered_key_ = answer->arg0 == kAuthPublicKey;
    if (offered_key_) co_return unknown_key(answer->payload);
    if (const PublicKey* key = access_.keyring->signer_of(token, answer->payload))
      co_return welcome(*key);
    co_await sleep_for(10ms);  // trying all keys takes a while, so let others in between
  }
  co_return error("none of its first {} keys is in {}", kMaxAttempts, access_.keyring->file.path());
}

Task<Status> Login::check_certificate() {
  send({Command::stls, kStlsVersion});
  if (bool agreed = co_await agree_to_tls(); !agreed)
    co_return error("it did not start TLS, which --tls requires");
  auto proved =
      co_await transport.start_tls(access_.tls, access_.keyring->keys(), unread, deadline_);
  if (!proved) co_return proved.error();
  const std::string& fingerprint = *proved;
  if (const PublicKey* key = access_.keyring->find(fingerprint)) co_return welcome(*key);
  co_return error("the key {} is not in {}", fingerprint, access_.keyring->file.path());
}

// adb answers STLS in one thread and starts the handshake in another, which can be the faster.
Task<bool> Login::agree_to_tls() {
  if (auto begun = co_await await_first_byte(); !begun) co_return false;
  if (unread.front() == kHandshakeRecord) co_return true;
  auto answer = co_await next_packet();
  co_return answer && answer->command == Command::stls;
}

// When adb redials, the closing alert of its last TLS connection can end up in the new one.
Task<Status> Login::await_first_byte() {
  constexpr std::string_view kAlert("\x17\x03\x03\x00\x13", 5);
  for (;;) {
    if (unread.starts_with(kAlert) && unread.size() >= kAlert.size() + kAlert.back()) {
      unread.erase(0, kAlert.size() + kAlert.back());
    } else if (!kAlert.starts_with(unread.substr(0, kAlert.size()))) {
      co_return Status{};
    } else if (auto filled = co_await fill(); !filled) {
      co_return filled;
    }
  }
}

Status Login::welcome(const PublicKey& key) {
  client.user = key.user();
  client.port_key = key.fingerprint;
  return {};
}

Error Login::unknown_key(std::string_view offer) const {
  auto key = parse_public_key(offer);
  if (!key) return error("it offered a key that is no good: {}", key.error().text);
  if (access_.keyring->find(key->fingerprint) != nullptr)
    return error("it offered the listed key of '{}', but did not sign with it", key->user());
  return error("the key {} of '{}' is not in {}", key->fingerprint, key->comment,
               access_.keyring->file.path());
}

void Login::send(const Packet& packet) {
  if (Trace* trace = admission_.trace()) trace->note(kToClient, command_name(packet.command));
  transport.send(packet);
}

Task<Result<Packet>> Login::next_packet() {
  for (;;) {
    std::string_view rest = unread;
    auto packet = reader_.next(rest);
    unread.erase(0, unread.size() - rest.size());
    if (!packet) co_return packet.error();
    if (*packet) {
      if (Trace* trace = admission_.trace())
        trace->note(kFromClient, command_name((*packet)->command));
      co_return **packet;
    }
    if (auto filled = co_await fill(); !filled) co_return filled.error();
  }
}

Task<Status> Login::fill() {
  if (transport.ended()) co_return *transport.ended();
  bool flushing = transport.backlog() > 0;
  int event = flushing ? kWritable : kReadable;
  bool ready = co_await transport.stream->wait(event, deadline_);
  if (!ready) co_return error("no login in {} s", kLoginTime / 1s);
  if (flushing) {
    transport.flush();
  } else {
    unread += transport.receive();
  }
  co_return Status{};
}

}  // namespace adbproxy
