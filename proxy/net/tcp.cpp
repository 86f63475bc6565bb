#include "proxy/net/tcp.h"

#include <netinet/tcp.h>

#include <array>

#include "proxy/loop/log.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/poller.h"

namespace adbproxy {
namespace {

void reset_if_vanished(int fd) {
  tcp_info info{};
  socklen_t size = sizeof info;
  if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &size) != 0) {
    return;
  }
  bool retrying = info.tcpi_retransmits >= 4 || info.tcpi_probes >= 4;
  if (info.tcpi_state == TCP_CLOSE || info.tcpi_state == TCP_SYN_SENT || !retrying ||
      Duration(info.tcpi_last_ack_recv) < 1min)
    return;
  log::warn("dropping a connection whose peer has not answered for a minute");
  sockaddr nowhere{AF_UNSPEC, {}};
  std::ignore = connect(fd, &nowhere, sizeof nowhere);
}

bool has_bbr(int fd) {
  std::array<char, 16> name{};
  socklen_t size = name.size() - 1;
  getsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, name.data(), &size);
  return std::string_view(name.data()).starts_with("bbr");
}

}  // namespace

void tune_tcp(int fd, const Address& address) {
  auto set = [fd](int level, int name, int value) {
    setsockopt(fd, level, name, &value, sizeof value);
  };
  if (!address.is_tcp()) return;
  set(IPPROTO_TCP, TCP_NODELAY, 1);
  if (address.ip().is_loopback()) {
    // Loopback has no congestion, and where the default is BBR its pacing nearly doubles our CPU.
    constexpr std::string_view kUnpaced = "reno";
    static const bool paces = has_bbr(fd);
    if (paces) setsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, kUnpaced.data(), kUnpaced.size());
    return;
  }
  // A vanished peer is found after a minute.
  set(SOL_SOCKET, SO_KEEPALIVE, 1);
  set(IPPROTO_TCP, TCP_KEEPIDLE, 30);
  set(IPPROTO_TCP, TCP_KEEPINTVL, 10);
  set(IPPROTO_TCP, TCP_KEEPCNT, 3);
}

void reset_vanished_peers() { poller::for_each(reset_if_vanished); }

}  // namespace adbproxy
