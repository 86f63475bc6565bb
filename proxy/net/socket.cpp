#include "proxy/net/socket.h"

#include <linux/sockios.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>

#include <array>
#include <cerrno>
#include <tuple>

#include "protocol/text.h"
#include "proxy/loop/log.h"

namespace adbproxy {
namespace {

void reset_if_vanished(int fd) {
  tcp_info info{};
  socklen_t size = sizeof info;
  if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &size) != 0) return;
  bool retrying = info.tcpi_retransmits >= 4 || info.tcpi_probes >= 4;
  if (info.tcpi_state == TCP_CLOSE || info.tcpi_state == TCP_SYN_SENT || !retrying ||
      Duration(info.tcpi_last_ack_recv) < 2min)
    return;
  log::warn("dropping a connection whose peer has not answered for two minutes");
  sockaddr nowhere{AF_UNSPEC, {}};  // connecting to it resets the connection, and tells its watcher
  std::ignore = connect(fd, &nowhere, sizeof nowhere);
}

bool has_bbr(int fd) {
  std::array<char, 16> name{};
  socklen_t size = name.size() - 1;
  getsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, name.data(), &size);
  return std::string_view(name.data()).starts_with("bbr");
}

}  // namespace

Socket& Socket::operator=(Socket other) noexcept {
  std::swap(fd_, other.fd_);
  std::swap(tls_, other.tls_);
  return *this;
}

Result<Socket> Socket::dial(const Address& address, bool speak_first) {
  Fd fd(socket(address.raw.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (!fd) return system_error(errno);
  tune_tcp(fd.get(), address);
  if (speak_first) set_option(fd.get(), IPPROTO_TCP, TCP_QUICKACK, 0);
  if (::connect(fd.get(), &address.raw.any, address.size) != 0 && errno != EINPROGRESS)
    return system_error(errno);
  return Socket(std::move(fd));
}

Task<Result<Socket>> Socket::connect(Address address, Deadline deadline) {
  auto socket = dial(address);
  if (!socket) co_return socket.error();
  bool settled = co_await socket->wait(kWritable, deadline);
  int code = ETIMEDOUT;
  socklen_t size = sizeof code;
  if (settled) getsockopt(socket->fd(), SOL_SOCKET, SO_ERROR, &code, &size);
  if (code != 0) co_return system_error(code);
  co_return std::move(socket);
}

Address Socket::local_address() const {
  Address address;
  getsockname(fd(), &address.raw.any, &address.size);
  return address;
}

Io Socket::receive(std::span<char> buffer) const {
  if (tls_) return tls_->receive(buffer);
  return Io::of(recv(fd(), buffer.data(), buffer.size(), 0));
}

Io Socket::send(std::string_view bytes, std::string_view more) const {
  if (tls_) return tls_->send(bytes, more);
  if (more.empty()) return Io::of(::send(fd(), bytes.data(), bytes.size(), MSG_NOSIGNAL));
  std::array<iovec, 2> parts = {{{const_cast<char*>(bytes.data()), bytes.size()},
                                 {const_cast<char*>(more.data()), more.size()}}};
  msghdr message{};
  message.msg_iov = parts.data();
  message.msg_iovlen = parts.size();
  return Io::of(sendmsg(fd(), &message, MSG_NOSIGNAL));
}

Io Socket::send_corked(std::string_view bytes) const {
  if (tls() != nullptr) return send(bytes);
  return Io::of(::send(fd(), bytes.data(), bytes.size(), MSG_NOSIGNAL | MSG_MORE));
}

void Socket::send_eof() const { tls_ ? tls_->send_eof() : void(shutdown(fd(), SHUT_WR)); }

void Socket::abort() {
  constexpr bool kResets = true;
  reset_at_close(kResets);
  *this = {};
}

void Socket::reset_at_close(bool resets) const {
  linger at_once{resets ? 1 : 0, 0};
  setsockopt(fd(), SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
}

void Socket::acknowledge_now() const { set_option(fd(), IPPROTO_TCP, TCP_QUICKACK, 1); }

bool Socket::has_unsent_bytes() const {
  int size = 0;
  return has_backlog() || (ioctl(fd(), SIOCOUTQ, &size) == 0 && size > 0);
}

bool Socket::hung_up() const {
  pollfd state{fd(), POLLRDHUP, 0};
  return poll(&state, 1, 0) == 1;
}

bool Socket::peer_is_open() const {
  Address peer;
  if (hung_up() || getpeername(fd(), &peer.raw.any, &peer.size) != 0) return false;
  if (!peer.is_tcp()) return true;
  // A row has "ADDRESS:PORT ADDRESS:PORT STATE" in hex, and 01 is established.
  std::string its_port = fmt::format(":{:04X} ", peer.port());
  std::string to_ours = fmt::format(":{:04X} 01 ", local_address().port());
  for (const char* path : {"/proc/net/tcp", "/proc/net/tcp6"}) {
    auto table = read_file(path);
    for (std::string_view row : split(table ? std::string_view(*table) : "", '\n')) {
      if (contains(row, its_port) && contains(row, to_ours)) return true;
    }
  }
  return false;
}

Io Socket::peek() const {
  char byte = 0;
  Io raw = Io::of(recv(fd(), &byte, 1, MSG_PEEK));
  return tls_ ? tls_->interpret(raw) : raw;
}

void Socket::watch(Watcher* watcher, int events) const {
  tls_ ? tls_->watch(watcher, events) : poller::watch(fd(), watcher, events);
}

Socket::Wait Socket::wait(int events, Deadline deadline) { return {*this, events, deadline}; }

// Connecting a datagram socket picks a route, and sends nothing.
std::optional<Ip> source_for(const Address& address) {
  Socket probe(Fd(socket(address.raw.any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0)));
  if (connect(probe.fd(), &address.raw.any, address.size) != 0) return std::nullopt;
  return probe.local_address().ip();
}

void set_option(int fd, int level, int name, int value) {
  setsockopt(fd, level, name, &value, sizeof value);
}

void tune_tcp(int fd, const Address& address) {
  if (!address.is_tcp()) return;
  set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
  if (address.ip().is_loopback()) {
    // Loopback has no congestion, and where the default is BBR its pacing nearly doubles our CPU.
    constexpr std::string_view kUnpaced = "reno";
    static const bool paces = has_bbr(fd);
    if (paces) setsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, kUnpaced.data(), kUnpaced.size());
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

void reset_vanished_peers() { poller::for_each(reset_if_vanished); }

}  // namespace adbproxy
