// How our TCP connections are tuned, and how dead ones are found.
#pragma once

#include <cstddef>
#include <optional>

#include "proxy/core/net/address.h"
#include "proxy/core/net/socket.h"

namespace adbproxy {

// The address from which a connection left this host.
class Route {
 public:
  Route() = default;
  explicit Route(const Socket& connected);

  // Connections from an address that we no longer have stay silent, and never fail.
  bool has_moved() const;

 private:
  Address peer_;
  std::optional<Ip> source_;  // nothing on loopback
};

void set_option(int fd, int level, int name, int value);
// For a socket that will dial or listen on `address`. Accepted sockets inherit the options.
void tune_tcp(int fd, const Address& address);

// For a connection that carries many streams.
void tune_for_link(const Socket& socket);
// As many bytes as it sends in a few milliseconds, or none until it is writable.
size_t next_portion(const Socket& socket);

// Whether the other end is on this host, and has ended its direction behind bytes that we have yet
// to get. False also if the kernel will not say.
bool peer_is_closing(const Socket& socket);

// It keeps the descriptor, whose watcher hears of it. False if that is not TCP.
bool reset_connection(int fd);

// Keepalive finds only peers that vanish while idle; an older kernel retries unacknowledged bytes
// for a quarter of an hour. This resets each connection on which that has gone on for two minutes,
// as the pauses double, and the first retry after a minute's blackout can be that late.
// TCP_USER_TIMEOUT would also end streams whose reader has merely paused.
void reset_vanished_peers();

}  // namespace adbproxy
