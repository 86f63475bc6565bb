#include "proxy/core/net/socket.h"

#include <fcntl.h>
#include <linux/sockios.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>

#include <array>
#include <cerrno>
#include <utility>

#include "proxy/core/net/tcp.h"

namespace adbproxy {

static int pending_error(int fd) {
  int code = 0;
  socklen_t size = sizeof code;
  getsockopt(fd, SOL_SOCKET, SO_ERROR, &code, &size);
  return code;
}

Result<Socket> Socket::dial(const Address& address, bool speak_first) {
  Fd fd(::socket(address.raw.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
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
  int code = settled ? pending_error(socket->fd()) : ETIMEDOUT;
  if (code != 0) co_return system_error(code);
  co_return std::move(socket);
}

Address Socket::local_address() const {
  Address address;
  getsockname(fd(), &address.raw.any, &address.size);
  return address;
}

Address Socket::peer_address() const {
  Address address;
  getpeername(fd(), &address.raw.any, &address.size);
  return address;
}

Io Socket::take_failure() { return note({0, pending_error(fd())}); }

Io Socket::note(Io io) {
  if (io.error == ECONNRESET && reset_ == Reset::close) io.error = EPIPE;
  if (io.is_cut() && cut_error_ == 0) cut_error_ = io.error;
  if (io.ended() && cut_error_ != 0) io.error = cut_error_;
  return io;
}

Io Socket::note_read(ssize_t result) {
  has_ended_ = has_ended_ || result == 0;
  return note(Io::of(result));
}

Io Socket::note_write(ssize_t result) {
  if (reset_ == Reset::close_once_written_to) reset_ = Reset::close;
  return note(Io::of(result));
}

Io Socket::receive(std::span<char> buffer) {
  return note_read(recv(fd(), buffer.data(), buffer.size(), 0));
}

Io Socket::peek() {
  char byte = 0;
  return note_read(recv(fd(), &byte, 1, MSG_PEEK));
}

Io Socket::splice_to(const Fd& pipe, size_t most) {
  return note(
      Io::of(splice(fd(), nullptr, pipe.get(), nullptr, most, SPLICE_F_NONBLOCK | SPLICE_F_MOVE)));
}

Io Socket::splice_from(const Fd& pipe, size_t size) {
  return note_write(
      splice(pipe.get(), nullptr, fd(), nullptr, size, SPLICE_F_NONBLOCK | SPLICE_F_MOVE));
}

Io Socket::send(std::string_view bytes) {
  return note_write(::send(fd(), bytes.data(), bytes.size(), MSG_NOSIGNAL));
}

Io Socket::send_both(std::string_view bytes, std::string_view more) {
  if (more.empty()) return send(bytes);
  std::array<iovec, 2> parts = {{{const_cast<char*>(bytes.data()), bytes.size()},
                                 {const_cast<char*>(more.data()), more.size()}}};
  msghdr message{};
  message.msg_iov = parts.data();
  message.msg_iovlen = parts.size();
  return note_write(sendmsg(fd(), &message, MSG_NOSIGNAL));
}

Io Socket::send_corked(std::string_view bytes) {
  return note_write(::send(fd(), bytes.data(), bytes.size(), MSG_NOSIGNAL | MSG_MORE));
}

void Socket::send_eof() { shutdown(fd(), SHUT_WR); }

// A unix socket has no reset.
bool Socket::cut_off(const Error& /*cause*/) {
  if (!reset_connection(fd())) shutdown(fd(), SHUT_RDWR);
  cut_error_ = ECONNRESET;
  return false;
}

void Socket::reset_at_close(bool resets) const {
  linger at_once{resets ? 1 : 0, 0};
  setsockopt(fd(), SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
}

void Socket::acknowledge_now() const { set_option(fd(), IPPROTO_TCP, TCP_QUICKACK, 1); }

bool Socket::has_unsent_bytes() const {
  int size = 0;
  return ioctl(fd(), SIOCOUTQ, &size) == 0 && size > 0;
}

bool Socket::hung_up() const {
  pollfd state{fd(), POLLRDHUP, 0};
  return poll(&state, 1, 0) == 1;
}

}  // namespace adbproxy
