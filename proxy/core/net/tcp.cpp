#include "proxy/core/net/tcp.h"

#include <sys/socket.h>

#include <array>
#include <cstdint>

#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"

namespace adbproxy {
namespace {

void reset_if_vanished(int fd) {
  tcp_info info = tcp_info_of(fd);
  bool retrying = info.tcpi_retransmits >= 4 || info.tcpi_probes >= 4;
  if (info.tcpi_state == TCP_CLOSE || info.tcpi_state == TCP_SYN_SENT || !retrying ||
      Duration(info.tcpi_last_ack_recv) < 2min)
    return;
  log::warn("dropping a connection whose peer has not answered for two minutes");
  reset_connection(fd);
}

bool has_bbr(int fd) {
  std::array<char, 16> name{};
  socklen_t size = name.size() - 1;
  getsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, name.data(), &size);
  return std::string_view(name.data()).starts_with("bbr");
}

// Connecting a datagram socket picks a route, and sends nothing.
std::optional<Ip> source_for(const Address& address) {
  Fd probe(socket(address.raw.any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  Address source;
  if (connect(probe.get(), &address.raw.any, address.size) != 0) return std::nullopt;
  getsockname(probe.get(), &source.raw.any, &source.size);
  return source.ip();
}

}  // namespace

Route::Route(const Socket& connected) : peer_(connected.peer_address()) {
  if (!connected.local_address().ip().is_loopback()) source_ = source_for(peer_);
}

bool Route::has_moved() const {
  auto now = source_ ? source_for(peer_) : std::nullopt;
  return now && now != source_;
}

void set_option(int fd, int level, int name, int value) {
  setsockopt(fd, level, name, &value, sizeof value);
}

tcp_info tcp_info_of(int fd) {
  tcp_info info{};
  socklen_t size = sizeof info;
  getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &size);
  return info;
}

void set_congestion_control(int fd, std::string_view name) {
  setsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, name.data(), name.size());
}

void tune_tcp(int fd, const Address& address) {
  if (!address.is_tcp()) return;
  set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
  if (address.ip().is_loopback()) {
    // Loopback has no congestion, and where the default is BBR its pacing nearly doubles our CPU.
    static const bool paces = has_bbr(fd);
    if (paces) set_congestion_control(fd, "reno");
    return;
  }
  // A blackout can begin just before the first probe, so the probes themselves span a minute. A
  // vanished peer is then found after 75 s.
  set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
  set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, 10);
  set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, 5);
  set_option(fd, IPPROTO_TCP, TCP_KEEPCNT, 13);
  // With pauses of 6 s at most, a busy stream is back soon after a blackout, and the kernel's 15
  // retries end after 72 s. Linux before 6.15 leaves that to reset_vanished_peers().
  constexpr int kMostRetryPause = 44;  // TCP_RTO_MAX_MS
  set_option(fd, IPPROTO_TCP, kMostRetryPause, 6000);
}

bool reset_connection(int fd) {
  sockaddr nowhere{AF_UNSPEC, {}};
  return connect(fd, &nowhere, sizeof nowhere) == 0;
}

void reset_vanished_peers() {
  auto check = [](uv_handle_t* handle, void* /*nothing*/) {
    bool is_socket = handle->type == UV_TCP || handle->type == UV_POLL;
    if (int fd = -1; is_socket && uv_fileno(handle, &fd) == 0) reset_if_vanished(fd);
  };
  uv_walk(loop(), check, nullptr);
}

}  // namespace adbproxy
