#include "proxy/net/socket.h"

#include <linux/sockios.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>

#include <array>

#include "proxy/net/tcp.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxTlsTurn = 256 << 10;

// Errors are reported only along with some event, so a paused socket is polled for a rare one, and
// for the next if that comes. Urgent data is second because every segment wakes its pollers.
int rarer_event(int polled) {
  if (polled == UV_PRIORITIZED) return 0;
  return polled == UV_DISCONNECT ? UV_PRIORITIZED : UV_DISCONNECT;
}

}  // namespace

Socket& Socket::operator=(Socket other) noexcept {
  std::swap(fd_, other.fd_);
  std::swap(poll_, other.poll_);
  return *this;
}

Result<Socket> Socket::dial(const Address& address, bool speak_first) {
  Fd fd(socket(address.raw()->sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (!fd) return system_error(errno);
  tune_tcp(fd.get(), address);
  int off = 0;
  if (speak_first) setsockopt(fd.get(), IPPROTO_TCP, TCP_QUICKACK, &off, sizeof off);
  if (::connect(fd.get(), address.raw(), address.size()) != 0 && errno != EINPROGRESS) {
    return system_error(errno);
  }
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

Io Socket::receive(std::span<char> buffer) const {
  if (tls() != nullptr) return receive_secure(buffer);
  return Io::of(recv(fd(), buffer.data(), buffer.size(), 0));
}

void Socket::start_tls(Tls tls) {
  make_poll();
  poll_->secure = std::make_unique<Secure>(Secure{std::move(tls)});
  std::array<char, 1> nothing{};
  poll_->secure->tls.decrypt({}, nothing);
  send_tls_output(*poll_, fd());
}

Io Socket::receive_secure(std::span<char> buffer) const {
  static std::array<char, kMaxTlsTurn> received;
  size_t most = std::min(received.size(), buffer.size() - Tls::kSlack);
  Io raw = tls()->ended() ? Io{} : Io::of(recv(fd(), received.data(), most, 0));
  if (raw.size == 0) return as_tls_sees(raw);
  size_t size = tls()->decrypt({received.data(), raw.size}, buffer);
  send_tls_output(*poll_, fd());
  // A peer that ignores our answers to its key updates must not make them pile up.
  if (poll_->secure->unsent.size() > 2 * kMaxTlsTurn) return {0, ENOBUFS};
  if (size == 0) return as_tls_sees({0, EAGAIN});
  // The end has to wake the reader once more, even if the peer keeps the connection.
  if (tls()->ended()) shutdown(fd(), SHUT_RD);
  return {size, 0};
}

Io Socket::as_tls_sees(Io raw) const {
  if (const auto& ended = tls()->ended()) return {0, ended->text.empty() ? 0 : EPROTO};
  return raw.ended() && !raw.failed() ? Io{0, ECONNRESET} : raw;
}

Io Socket::send_tls_output(Poll& poll, int fd) {
  std::string& unsent = poll.secure->unsent;
  std::string_view output = Tls::take_output();
  if (!unsent.empty()) output = unsent.append(output);
  Io io = output.empty() ? Io{} : Io::of(::send(fd, output.data(), output.size(), MSG_NOSIGNAL));
  std::string(output.substr(io.failed() ? output.size() : io.size)).swap(unsent);
  if (!unsent.empty()) {
    poll_for(poll, poll.wanted);
  } else if (std::exchange(poll.secure->is_closing, false)) {
    shutdown(fd, SHUT_WR);
  }
  return io;
}

Io Socket::send(std::string_view bytes, std::string_view more) const {
  if (tls() != nullptr) {
    if (has_backlog()) return {0, EAGAIN};
    bytes = (bytes.empty() ? more : bytes).substr(0, kMaxTlsTurn);
    tls()->encrypt(bytes);
    Io io = send_tls_output(*poll_, fd());
    if (tls()->ended() && !tls()->ended()->text.empty()) return {0, EPROTO};
    return io.failed() ? io : Io{bytes.size(), 0};
  }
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

void Socket::send_eof() const {
  if (tls() == nullptr) return void(shutdown(fd(), SHUT_WR));
  tls()->close();
  poll_->secure->is_closing = true;
  send_tls_output(*poll_, fd());
}

void Socket::abort() {
  linger at_once{1, 0};
  setsockopt(fd(), SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
  *this = {};
}

void Socket::acknowledge_now() const {
  int on = 1;
  setsockopt(fd(), IPPROTO_TCP, TCP_QUICKACK, &on, sizeof on);
}

bool Socket::has_unsent_bytes() const {
  int size = 0;
  return has_backlog() || (ioctl(fd(), SIOCOUTQ, &size) == 0 && size > 0);
}

bool Socket::hung_up() const {
  pollfd state{fd(), POLLRDHUP, 0};
  return poll(&state, 1, 0) == 1;
}

Io Socket::peek() const {
  char byte = 0;
  Io raw = Io::of(recv(fd(), &byte, 1, MSG_PEEK));
  return tls() == nullptr ? raw : as_tls_sees(raw);
}

std::string Socket::preview() const {
  std::string bytes(64, 0);
  bytes.resize(Io::of(recv(fd(), bytes.data(), bytes.size(), MSG_PEEK)).size);
  return bytes;
}

void Socket::make_poll() {
  if (poll_) return;
  poll_.reset(new Poll{});
  // This fails only when the kernel is out of memory, as `new` would.
  if (uv_poll_init(loop(), &poll_->handle, fd()) != 0) std::abort();
}

void Socket::watch(Watcher* watcher, int events) {
  if (!poll_ && events == 0) return;
  make_poll();
  poll_->handle.data = watcher;
  poll_->wanted = events;
  poll_for(*poll_, events);
}

// Changing what libuv polls for costs system calls, and a watcher that pauses mostly wants the same
// events again soon. So we add events at once, but drop them only when one arrives unwanted.
void Socket::poll_for(Poll& poll, int events) {
  if (poll.secure && !poll.secure->unsent.empty()) events |= kWritable;
  if ((events & ~poll.polled) == 0) return;
  poll.polled = events;
  uv_poll_start(&poll.handle, events, on_poll);
}

void Socket::stop_reading() {
  if (!poll_ || poll_->polled != kReadable) return;
  poll_->polled = poll_->wanted = 0;
  uv_poll_stop(&poll_->handle);
}

void Socket::on_poll(uv_poll_t* handle, int status, int events) {
  auto* poll = reinterpret_cast<Poll*>(handle);
  auto* watcher = static_cast<Watcher*>(handle->data);
  int fd = -1;
  uv_fileno(reinterpret_cast<uv_handle_t*>(handle), &fd);
  if (poll->secure && !poll->secure->unsent.empty() && (status < 0 || (events & kWritable) != 0)) {
    send_tls_output(*poll, fd);
    if (!poll->secure->unsent.empty()) events &= ~kWritable;
  }
  if (status < 0) {  // libuv has stopped the handle
    poll->polled = 0;
    if (poll->wanted == 0 && watcher != nullptr) return watcher->failed(fd);
    events = kReadable | kWritable;
  } else if ((events & ~poll->wanted) != 0) {
    bool paused = poll->wanted == 0 && watcher != nullptr;
    poll->polled = paused ? rarer_event(poll->polled) : poll->wanted;
    uv_poll_start(handle, poll->polled, on_poll);
    poll_for(*poll, poll->wanted);
  }
  events &= poll->wanted;
  if (events != 0 && watcher != nullptr) watcher->ready(fd, events);
}

Socket::Wait Socket::wait(int events, Deadline deadline) { return {*this, events, deadline}; }

void Socket::Wait::await_suspend(std::coroutine_handle<> task) {
  task_ = task;
  socket_.watch(this, events_);
  timer_.start(deadline_);
}

void Socket::Wait::ready(int /*fd*/, int /*events*/) {
  ready_ = true;
  task_.resume();
}

}  // namespace adbproxy
