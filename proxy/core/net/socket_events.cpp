// How a Socket learns from libuv that it is ready.
//
// A poll handle costs four calls of epoll_ctl to make and close, and two for each change. A stream
// handle costs two in all, but can only tell that a socket is readable. That is all that most
// connections ever ask, so a socket gets a poll handle only when it first needs more.
#include <fcntl.h>
#include <unistd.h>

#include <cstdlib>
#include <utility>

#include "proxy/core/net/socket.h"

namespace adbproxy {

struct Socket::Poll {
  explicit Poll(Socket* owner) : socket(owner) {}

  Socket* socket;
  Handle<uv_poll_t> handle;  // null while only the timer runs
  Timer pause{[this] { socket->start_poll(UV_PRIORITIZED); }};
};

static uv_stream_t* as_stream(const Handle<uv_tcp_t>& handle) {
  return reinterpret_cast<uv_stream_t*>(handle.get());
}

Socket::Socket() = default;
Socket::Socket(Fd fd) : fd_(std::move(fd)) {}
Socket::Socket(Socket&& other) noexcept { swap(other); }

Socket& Socket::operator=(Socket other) noexcept {
  swap(other);
  return *this;
}

// A stream handle closes its descriptor, unless that is a standard one.
Socket::~Socket() {
  if (reader_ && fd() > STDERR_FILENO) fd_.release();
}

void Socket::swap(Socket& other) noexcept {
  std::swap(fd_, other.fd_);
  std::swap(reset_, other.reset_);
  std::swap(cut_error_, other.cut_error_);
  std::swap(has_ended_, other.has_ended_);
  std::swap(events_, other.events_);
  std::swap(watcher_, other.watcher_);
  std::swap(reader_, other.reader_);
  std::swap(poll_, other.poll_);
  for (Socket* each : {this, &other}) {
    if (each->reader_) each->reader_->data = each;
    if (each->poll_) each->poll_->socket = each;
  }
}

// A watcher that pauses mostly wants the same events again soon. So events are added at once, but
// dropped only when one arrives unwanted.
void Socket::watch(Watcher* watcher, int events) {
  if (!fd_) return;
  watcher_ = watcher;
  events_.wanted = watcher == nullptr ? 0 : events;
  bool only_reads = !poll_ && (events_.wanted & kWritable) == 0;
  if ((events_.wanted & ~events_.polled) != 0)
    return only_reads ? start_reader() : start_poll(events_.wanted);
  if (only_reads && reader_ && has_ended_ && watcher != nullptr && events == 0) pause_after_end();
}

// libuv takes a descriptor out of epoll only by closing it, so we go on with a copy.
void Socket::stop_wake_ups() {
  watch(nullptr, 0);
  if (events_.polled == 0) return;
  if (Fd copy(fcntl(fd(), F_DUPFD_CLOEXEC, 0)); copy) *this = Socket(std::move(copy));
}

// With no buffer to read into, libuv calls back and leaves the bytes to us.
void Socket::start_reader() {
  reader_.reset(new uv_tcp_t);
  // These fail only when the kernel is out of memory, as `new` would.
  if (uv_tcp_init(loop(), reader_.get()) != 0 || uv_tcp_open(reader_.get(), fd()) != 0)
    std::abort();
  reader_->data = this;
  events_.polled = kReadable;
  uv_read_start(
      as_stream(reader_), [](uv_handle_t*, size_t, uv_buf_t* buffer) { *buffer = {}; },
      [](uv_stream_t* handle, ssize_t, const uv_buf_t*) {
        static_cast<Socket*>(handle->data)->report(kReadable);
      });
}

// The other direction mostly ends at once too, so the wait for a failure begins a moment later.
void Socket::pause_after_end() {
  uv_read_stop(as_stream(reader_));
  events_.polled = 0;
  poll_ = std::make_unique<Poll>(this);
  poll_->pause.start(after(100ms));
}

void Socket::start_poll(int events) {
  if (!poll_) poll_ = std::make_unique<Poll>(this);
  if (!poll_->handle) {
    if (reader_) uv_read_stop(as_stream(reader_));
    poll_->pause.stop();
    poll_->handle.reset(new uv_poll_t);
    if (uv_poll_init(loop(), poll_->handle.get(), fd()) != 0) std::abort();
    poll_->handle->data = poll_.get();
  }
  events_.polled = events;
  uv_poll_start(poll_->handle.get(), events, [](uv_poll_t* handle, int status, int happened) {
    Socket& socket = *static_cast<Poll*>(handle->data)->socket;
    status < 0 ? socket.report_failure() : socket.report(happened);
  });
}

// libuv tells of failures only while it polls for something, so a paused socket polls for what has
// yet to happen. Urgent data, which adb never has, comes second: any packet wakes a wait for that.
static int next_while_paused(int polled) {
  if (polled == UV_PRIORITIZED) return 0;
  return polled == UV_DISCONNECT ? UV_PRIORITIZED : UV_DISCONNECT;
}

void Socket::report(int events) {
  int wanted = events_.wanted;
  if ((events & ~wanted) != 0) start_poll(wanted == 0 ? next_while_paused(events_.polled) : wanted);
  if ((events & wanted) != 0) watcher_->ready(*this, events & wanted);
}

void Socket::report_failure() {
  start_poll(events_.wanted);  // libuv has stopped
  if (events_.wanted != 0) return watcher_->ready(*this, events_.wanted);
  if (watcher_ != nullptr) watcher_->failed(*this, take_failure());
}

}  // namespace adbproxy
