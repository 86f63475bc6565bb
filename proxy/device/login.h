// A device connection from its first byte to the moment that we know who the client is.
#pragma once

#include "proxy/device/transport.h"
#include "proxy/gate/gate.h"
#include "proxy/gate/keys.h"

namespace adbproxy {

struct Access {
  Keyring* keyring;         // without one, no key is asked for
  TlsContext::Pointer tls;  // may be null
  std::vector<std::string> origins;
};

// A client that is in, and has not been sent our CNXN yet.
struct Guest {
  Transport transport;
  std::string unread{};
  Terms terms{};
  std::string user{};
  std::string fingerprint{};
};

// Logs a refusal. Gives nothing after one, or when the client went away.
Task<std::optional<Guest>> log_in(Socket socket, const Access& access, Gate& gate,
                                  Admission& admission);

// True means that `peer` now speaks WebSocket. A refusal is sent and logged.
Task<bool> accept_websocket(BufferedSocket& peer, const Access& access, Gate& gate,
                            Admission& admission);

}  // namespace adbproxy
