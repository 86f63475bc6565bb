// The --listen-tls ports. They carry only links, and nothing passes before a listed key is proved.
#pragma once

#include "proxy/core/net/listener.h"
#include "proxy/core/server/server.h"
#include "proxy/lab/parts.h"
#include "proxy/lab/tls/keyring.h"
#include "proxy/lab/tls/tls.h"

namespace adbproxy {

// Takes the connections for Server::listen(), with at `most` so many handshakes under way.
Listener::OnAccept tls_port(Server& server, const Parts& parts, Keyring& keyring,
                            TlsContext::Pointer context, size_t most);

}  // namespace adbproxy
