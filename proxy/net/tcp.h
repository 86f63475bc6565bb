// How our TCP sockets are set up and watched over.
#pragma once

#include "proxy/net/address.h"

namespace adbproxy {

// For a socket that will dial or listen on `address`. Accepted sockets inherit the options.
void tune_tcp(int fd, const Address& address);

// Keepalive finds only peers that vanish while idle; the kernel retries unacknowledged bytes for a
// quarter of an hour. This resets each connection on which that has gone on for a minute.
// TCP_USER_TIMEOUT would also end streams whose reader has merely paused.
void reset_vanished_peers();

}  // namespace adbproxy
