// How a link's TCP connection is tuned and fed.
#pragma once

#include "proxy/core/net/socket.h"

namespace adbproxy {

// For a connection that carries many streams.
void tune_for_link(const Socket& socket);

// As many bytes as it sends in a few milliseconds, or none until it is writable.
size_t next_portion(const Socket& socket);

}  // namespace adbproxy
