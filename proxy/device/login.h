// A device connection from its first byte to the moment that we know who the client is.
#pragma once

#include "proxy/device/transport.h"
#include "proxy/gate/keys.h"
#include "proxy/rules/core.h"

namespace adbproxy {

// What the device ports ask of a client.
struct Access {
  Keyring* keyring;         // without one, no key is asked for
  TlsContext::Pointer tls;  // may be null
};

// A client that is in, and has not been sent our CNXN yet.
struct Session {
  Transport transport;
  Client client;
  std::string unread{};
};

// Logs a refusal. Gives nothing after one, or when the client went away.
Task<std::optional<Session>> log_in(Socket socket, const Access& access, const Core& core,
                                    Admission& admission);

}  // namespace adbproxy
