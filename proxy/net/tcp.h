// How our TCP connections are tuned, and how dead ones are found.
#pragma once

#include <optional>

#include "proxy/net/address.h"

namespace adbproxy {

// The address from which we would dial `address` now, if there is a route to it.
std::optional<Ip> source_for(const Address& address);

void set_option(int fd, int level, int name, int value);
// For a socket that will dial or listen on `address`. Accepted sockets inherit the options.
void tune_tcp(int fd, const Address& address);

// It keeps the descriptor, whose watcher hears of it. False if that is not TCP.
bool reset_connection(int fd);

// Keepalive finds only peers that vanish while idle; an older kernel retries unacknowledged bytes
// for a quarter of an hour. This resets each connection on which that has gone on for two minutes,
// as the pauses double, and the first retry after a minute's blackout can be that late.
// TCP_USER_TIMEOUT would also end streams whose reader has merely paused.
void reset_vanished_peers();

}  // namespace adbproxy
