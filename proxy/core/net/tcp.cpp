#include "proxy/core/net/tcp.h"

#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>
#include <string_view>

#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"

namespace adbproxy {
namespace {

// All zeros if that is not TCP.
tcp_info info_of(int fd) {
  tcp_info info{};
  socklen_t size = sizeof info;
  getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &size);
  return info;
}

void reset_if_vanished(int fd) {
  tcp_info info = info_of(fd);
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

void set_congestion_control(int fd, std::string_view name) {
  setsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, name.data(), name.size());
}

// Of a socket of this host, whoever has it. The kernel answers within the send.
std::optional<uint8_t> state_of(const Address& local, const Address& remote) {
  struct {
    nlmsghdr head;
    inet_diag_req_v2 body;
  } request{};
  request.head = {sizeof request, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST, 0, 0};
  request.body.sdiag_family = AF_INET6;  // which finds IPv4 by its mapped form
  request.body.sdiag_protocol = IPPROTO_TCP;
  inet_diag_sockid& id = request.body.id;
  id.idiag_sport = htons(local.port());
  id.idiag_dport = htons(remote.port());
  std::memcpy(id.idiag_src, local.ip().bytes.data(), sizeof id.idiag_src);
  std::memcpy(id.idiag_dst, remote.ip().bytes.data(), sizeof id.idiag_dst);
  std::ranges::fill(id.idiag_cookie, INET_DIAG_NOCOOKIE);

  struct {
    nlmsghdr head;
    inet_diag_msg body;
  } reply{};
  Fd kernel(socket(AF_NETLINK, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_SOCK_DIAG));
  send(kernel.get(), &request, sizeof request, 0);
  recv(kernel.get(), &reply, sizeof reply, 0);
  if (reply.head.nlmsg_type != SOCK_DIAG_BY_FAMILY) return std::nullopt;
  return reply.body.idiag_state;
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

void tune_for_link(const Socket& socket) {
  if (socket.local_address().ip().is_loopback()) return;
  // What the kernel holds unsent, no other stream's keystroke can overtake.
  set_option(socket.fd(), IPPROTO_TCP, TCP_NOTSENT_LOWAT, 32 << 10);
  // All streams share this connection's fate. BBR keeps a router's queue short, and slows neither
  // after a pause nor at a stray loss. Nearby, its pacing would only cost CPU. The host may refuse.
  constexpr uint32_t kFarMicroseconds = 5000;
  if (info_of(socket.fd()).tcpi_rtt >= kFarMicroseconds) set_congestion_control(socket.fd(), "bbr");
}

size_t next_portion(const Socket& socket) {
  constexpr uint64_t kMicroseconds = 4000;
  constexpr uint64_t kLeast = 16 << 10;
  constexpr uint64_t kMost = 512 << 10;
  // A send can go far beyond TCP_NOTSENT_LOWAT, so only polling tells whether that is reached.
  pollfd state{socket.fd(), POLLOUT, 0};
  if (poll(&state, 1, 0) == 0) return 0;
  tcp_info info = info_of(socket.fd());
  if (info.tcpi_rtt == 0) return kMost;
  uint64_t window = uint64_t{info.tcpi_snd_cwnd} * info.tcpi_snd_mss;
  return std::clamp(window * kMicroseconds / info.tcpi_rtt, kLeast, kMost);
}

bool peer_is_closing(const Socket& socket) {
  Address peer = socket.peer_address();
  return peer.is_tcp() && state_of(peer, socket.local_address()) == TCP_FIN_WAIT1 &&
         !socket.hung_up();
}

bool reset_connection(int fd) {
  sockaddr nowhere{AF_UNSPEC, {}};
  return connect(fd, &nowhere, sizeof nowhere) == 0;
}

void reset_vanished_peers() {
  auto check = [](uv_handle_t* handle, void* /*nothing*/) {
    if (int fd = -1; handle->type == UV_POLL && uv_fileno(handle, &fd) == 0) reset_if_vanished(fd);
  };
  uv_walk(loop(), check, nullptr);
}

}  // namespace adbproxy
