// How our TCP connections are tuned, and how dead ones are found.
#pragma once

#include <netinet/tcp.h>

#include <cstddef>
#include <optional>
#include <string_view>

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
void set_congestion_control(int fd, std::string_view name);
// All zeros if that is not TCP.
tcp_info tcp_info_of(int fd);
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
