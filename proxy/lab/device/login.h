// A device connection from its first byte to the moment that we know who the client is.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "protocol/frame.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/stream.h"
#include "proxy/lab/common/http.h"
#include "proxy/lab/device/packet.h"
#include "proxy/lab/device/transport.h"
#include "proxy/lab/parts.h"
#include "proxy/lab/tls/key.h"
#include "proxy/lab/tls/keyring.h"
#include "proxy/lab/tls/tls.h"

namespace adbproxy {

// What the device ports ask of a client.
struct Access {
  Keyring* keyring;         // without one, no key is asked for
  TlsContext::Pointer tls;  // may be null
};

// All that comes before our CNXN: perhaps a switch to WebSocket, the client's own CNXN, and then
// its proof of a key.
class Login {
 public:
  Login(const Parts& parts, const Access& access, Admission& admission);

  // Logs a refusal. False after one, or when the client went away.
  Task<bool> run(BufferedStream peer);

  Transport transport;
  Client client;
  std::string unread;  // what came after the login

 private:
  static constexpr Duration kLoginTime = 20s;
  static constexpr int kMaxAttempts = 16;

  Error refuse(Refusal kind, const Error& reason);
  std::optional<HttpResponse> upgrade(Stream& stream, const Result<HttpRequest>& request);
  Task<Status> shake_hands();
  Task<Status> check_signature();
  Task<Status> check_certificate();
  Task<bool> agree_to_tls();
  Task<Status> await_first_byte();
  Status welcome(const PublicKey& key);
  Error unknown_key(std::string_view offer) const;
  void send(const Packet& packet);
  Task<Result<Packet>> next_packet();
  Task<Status> fill();

  const Parts& parts_;
  const Access& access_;
  Admission& admission_;
  Deadline deadline_{};
  PacketReader reader_{kMinPayload};
  Refusal kind_ = Refusal::malformed;  // of a failure at this stage
  bool offered_key_ = false;
};

}  // namespace adbproxy
