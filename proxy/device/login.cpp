#include "proxy/device/login.h"

#include "proxy/loop/log.h"

namespace adbproxy {
namespace {

constexpr Duration kLoginTime = 20s;
constexpr int kMaxAttempts = 16;

// The packets before our CNXN: the client's own, and then its proof of a key.
class Login {
 public:
  Login(Session& session, const Access& access, Admission& admission)
      : session_(session), transport_(session.transport), access_(access), admission_(admission) {}

  Task<Status> run() {
    if (auto begun = co_await await_first_byte(); !begun) co_return begun;
    auto hello = co_await next_packet();
    if (!hello) co_return hello.error();
    auto terms = negotiate(*hello);
    if (!terms) co_return terms.error();
    transport_.terms = *terms;
    if (access_.keyring == nullptr) co_return Status{};
    kind = Refusal::login;
    if (access_.tls) co_return co_await check_certificate();
    co_return co_await check_signature();
  }

  // After a close, adb would redial four times a second. Left waiting, it shows "unauthorized".
  Task<> keep_waiting() {
    for (Status open; open; session_.unread.clear()) open = co_await fill();
  }

  Refusal kind = Refusal::malformed;
  bool offered_key = false;

 private:
  Task<Status> check_signature() {
    for (int attempt = 0; attempt < kMaxAttempts; attempt++) {
      std::string token = random_bytes(kAuthTokenSize);
      send({Command::auth, kAuthToken, 0, token});
      auto answer = co_await next_packet();
      if (!answer) co_return answer.error();
      if (answer->command != Command::auth) {
        co_return error("sent {} before logging in", command_name(answer->command));
      }
      offered_key = answer->arg0 == kAuthPublicKey;
      if (offered_key) co_return unknown_key(answer->payload);
      if (const PublicKey* key = access_.keyring->signer_of(token, answer->payload)) {
        co_return welcome(*key);
      }
      co_await sleep_for(10ms);  // trying all keys takes a while, so let others in between
    }
    co_return error("none of its first {} keys is in {}", kMaxAttempts,
                    access_.keyring->file.path());
  }

  Task<Status> check_certificate() {
    send({Command::stls, kStlsVersion});
    if (bool agreed = co_await agree_to_tls(); !agreed) {
      co_return error("it did not start TLS, which --tls requires");
    }
    transport_.socket.start_tls(access_.tls);
    Tls& tls = *transport_.socket.tls();
    tls.ask_for_one_of(access_.keyring->keys());
    tls.take_early(std::exchange(session_.unread, {}));
    while (!tls.is_established()) {
      if (tls.ended()) co_return *tls.ended();
      if (auto filled = co_await fill(); !filled) co_return filled;
    }
    std::string fingerprint = tls.peer_fingerprint();
    if (const PublicKey* key = access_.keyring->find(fingerprint)) co_return welcome(*key);
    co_return error("the key {} is not in {}", fingerprint, access_.keyring->file.path());
  }

  // adb answers STLS in one thread and starts the handshake in another, which can be the faster.
  Task<bool> agree_to_tls() {
    if (auto begun = co_await await_first_byte(); !begun) co_return false;
    if (session_.unread.front() == kHandshakeRecord) co_return true;
    auto answer = co_await next_packet();
    co_return answer && answer->command == Command::stls;
  }

  // When adb redials, the closing alert of its last TLS connection can end up in the new one.
  Task<Status> await_first_byte() {
    constexpr std::string_view kAlert("\x17\x03\x03\x00\x13", 5);
    std::string& unread = session_.unread;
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

  Status welcome(const PublicKey& key) {
    session_.client.user = key.user();
    session_.client.port_key = key.fingerprint;
    return {};
  }

  Error unknown_key(std::string_view offer) const {
    auto key = parse_public_key(offer);
    if (!key) return error("it offered a key that is no good: {}", key.error().text);
    if (access_.keyring->find(key->fingerprint) != nullptr) {
      return error("it offered the listed key of '{}', but did not sign with it", key->user());
    }
    return error("the key {} of '{}' is not in {}", key->fingerprint, key->comment,
                 access_.keyring->file.path());
  }

  void send(const Packet& packet) {
    if (Trace* trace = admission_.trace()) trace->note(kToClient, command_name(packet.command));
    transport_.send(packet);
  }

  Task<Result<Packet>> next_packet() {
    for (;;) {
      std::string_view rest = session_.unread;
      auto packet = reader_.next(rest);
      session_.unread.erase(0, session_.unread.size() - rest.size());
      if (!packet) co_return packet.error();
      if (*packet) {
        if (Trace* trace = admission_.trace())
          trace->note(kFromClient, command_name((*packet)->command));
        co_return **packet;
      }
      if (auto filled = co_await fill(); !filled) co_return filled.error();
    }
  }

  Task<Status> fill() {
    if (transport_.ended()) co_return *transport_.ended();
    bool flushing = transport_.backlog() > 0;
    int event = flushing ? kWritable : kReadable;
    bool ready = co_await transport_.socket.wait(event, deadline_);
    if (!ready) co_return error("no login in {} s", kLoginTime / 1s);
    if (flushing) {
      transport_.flush();
    } else {
      session_.unread += transport_.receive();
    }
    co_return Status{};
  }

  Session& session_;
  Transport& transport_;
  const Access& access_;
  Admission& admission_;
  Deadline deadline_ = after(kLoginTime);
  PacketReader reader_{kMinPayload};
};

// The response that starts a WebSocket, or else why not, and the HTTP status for that.
std::pair<int, Result<std::string>> upgrade(const Result<HttpRequest>& request,
                                            const Access& access, const Core& core) {
  if (!request) return {400, request.error()};
  // Any web page can dial a private address. Programs other than browsers send no origin.
  std::string_view origin = request->header("origin");
  if (request->headers.contains("origin") && !core.origins.contains(origin)) {
    return {403, error("the origin '{}' is not listed with --origin", origin)};
  }
  if (access.tls) return {403, error("--tls is on, and this WebSocket would not be encrypted")};
  return {426, websocket_accept(*request)};
}

}  // namespace

Task<std::optional<Session>> log_in(Socket socket, const Access& access, const Core& core,
                                    Admission& admission) {
  BufferedSocket peer(std::move(socket));
  for (Deadline deadline = after(kRequestTime); peer.unread.size() < 4;) {
    if (auto filled = co_await peer.fill(deadline); !filled) co_return std::nullopt;
  }
  bool is_http = may_be_http(peer.unread);
  if (is_http) {
    auto request = co_await peer.read_http_head(after(kRequestTime));
    auto [status, response] = upgrade(request, access, core);
    if (!response) {
      Refusal kind = status == 403 ? Refusal::origin : Refusal::malformed;
      core.gate.refuse(kind, admission.client().text(), response.error());
      HttpResponse refusal = http_error(status, response.error());
      if (status == 426) refusal.headers = "Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\n";
      co_await peer.finish(refusal.bytes(), 1s);
      co_return std::nullopt;
    }
    peer.socket.send(*response);  // a new connection has room for it
  }
  Session session{Transport(std::move(peer.socket)), {admission.client()}};
  session.unread = is_http ? session.transport.start_websocket(peer.unread) : peer.unread;

  Login login(session, access, admission);
  auto done = co_await login.run();
  if (done) co_return std::move(session);
  if (done.error().kind != Error::Kind::closed)
    core.gate.refuse(login.kind, admission.client().text(), done.error());
  admission.end(done.error().text);
  if (login.offered_key && !is_http) co_await login.keep_waiting();
  co_await session.transport.finish();
  co_return std::nullopt;
}

}  // namespace adbproxy
