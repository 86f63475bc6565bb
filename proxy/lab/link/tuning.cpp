#include "proxy/lab/link/tuning.h"

#include <netinet/in.h>
#include <poll.h>

#include <algorithm>

#include "proxy/core/net/tcp.h"

namespace adbproxy {

void tune_for_link(const Socket& socket) {
  if (socket.local_address().ip().is_loopback()) return;
  // What the kernel holds unsent, no other stream's keystroke can overtake.
  set_option(socket.fd(), IPPROTO_TCP, TCP_NOTSENT_LOWAT, 32 << 10);
  // All streams share this connection's fate. BBR keeps a router's queue short, and slows neither
  // after a pause nor at a stray loss. Nearby, its pacing would only cost CPU. The host may refuse.
  constexpr uint32_t kFarMicroseconds = 5000;
  if (tcp_info_of(socket.fd()).tcpi_rtt >= kFarMicroseconds)
    set_congestion_control(socket.fd(), "bbr");
}

size_t next_portion(const Socket& socket) {
  constexpr uint64_t kMicroseconds = 4000;
  constexpr uint64_t kLeast = 16 << 10;
  constexpr uint64_t kMost = 512 << 10;
  // A send can go far beyond TCP_NOTSENT_LOWAT, so only polling tells whether that is reached.
  pollfd state{socket.fd(), POLLOUT, 0};
  if (poll(&state, 1, 0) == 0) return 0;
  tcp_info info = tcp_info_of(socket.fd());
  if (info.tcpi_rtt == 0) return kMost;
  uint64_t window = uint64_t{info.tcpi_snd_cwnd} * info.tcpi_snd_mss;
  return std::clamp(window * kMicroseconds / info.tcpi_rtt, kLeast, kMost);
}

}  // namespace adbproxy
