// A non-blocking stream socket with one poll handle, and perhaps TLS under its bytes.
#pragma once

#include <span>
#include <string_view>

#include "proxy/loop/loop.h"
#include "proxy/loop/system.h"
#include "proxy/loop/task.h"
#include "proxy/net/address.h"
#include "proxy/net/tls.h"

namespace adbproxy {

constexpr int kReadable = UV_READABLE;
constexpr int kWritable = UV_WRITABLE;

class Watcher {
 public:
  // A socket error is reported as the events that were asked for, and ends the watch.
  virtual void ready(int fd, int events) = 0;
  // The connection broke while no events were asked for. Bytes may still wait to be read.
  virtual void failed(int /*fd*/) {}

 protected:
  ~Watcher() = default;
};

// How one read or write went.
struct Io {
  size_t size = 0;
  int error = 0;

  static Io of(ssize_t result) { return result < 0 ? Io{0, errno} : Io{size_t(result), 0}; }
  bool blocked() const { return error == EAGAIN; }
  bool failed() const { return error != 0 && !blocked(); }
  // For a read: no more will come.
  bool ended() const { return size == 0 && !blocked(); }
};

class Socket {
 public:
  class Wait;

  Socket() = default;
  explicit Socket(Fd fd) : fd_(std::move(fd)) {}
  Socket(Socket&&) = default;
  Socket& operator=(Socket other) noexcept;

  // Returns at once. A failure to connect may show only at the first write.
  // `speak_first` promises a write at once, which then carries the handshake's last packet.
  static Result<Socket> dial(const Address& address, bool speak_first = false);
  static Task<Result<Socket>> connect(Address address, Deadline deadline);

  explicit operator bool() const { return static_cast<bool>(fd_); }
  int fd() const { return fd_.get(); }
  Address local_address() const { return local_address_of(fd()); }

  // From now on its bytes are encrypted, and receive() drives the handshake.
  void start_tls(Tls tls);
  // Null for a plain socket, the only kind that can be spliced.
  Tls* tls() const { return poll_ && poll_->secure ? &poll_->secure->tls : nullptr; }
  // Whether bytes that send() has taken are still with us. They go out by themselves, and the
  // socket is not writable until then.
  bool has_backlog() const { return tls() != nullptr && !poll_->secure->unsent.empty(); }

  // Under TLS, `buffer` must be longer than Tls::kSlack, and an end without TLS's own is a failure.
  Io receive(std::span<char> buffer) const;
  Io send(std::string_view bytes, std::string_view more = {}) const;
  // The bytes wait to share a packet with the next send, send_eof() or the close.
  Io send_corked(std::string_view bytes) const;
  void send_eof() const;
  // Closes with a reset, so that the stream does not look complete.
  void abort();
  // For a peer that holds its next small write back until we acknowledge the last.
  void acknowledge_now() const;
  bool has_unsent_bytes() const;
  // Whether the other side has closed or half-closed, whatever still waits to be read.
  bool hung_up() const;
  // What a read of one byte would give.
  Io peek() const;
  // The first bytes that wait, as they are on the wire.
  std::string preview() const;

  // Reports `events` to `watcher` for as long as they hold. Null stops the reports.
  void watch(Watcher* watcher, int events);

  // After the end of input, which stays readable for ever. It saves a wake-up.
  void stop_reading();

  // Awaits true once one of `events` holds, or false at the deadline.
  Wait wait(int events, Deadline deadline);

 private:
  struct Secure {
    Tls tls;
    std::string unsent{};
    bool is_closing = false;  // the kernel is to hear so after `unsent`
  };
  struct Poll {
    uv_poll_t handle;
    int polled;  // what libuv was asked for
    int wanted;  // what the watcher asked for
    std::unique_ptr<Secure> secure;
  };
  void make_poll();
  Io receive_secure(std::span<char> buffer) const;
  Io as_tls_sees(Io raw) const;
  static Io send_tls_output(Poll& poll, int fd);
  static void poll_for(Poll& poll, int events);
  static void on_poll(uv_poll_t* handle, int status, int events);

  Fd fd_;
  Handle<Poll> poll_;  // made on first use, and closed before the descriptor
};

class Socket::Wait final : Watcher {
 public:
  Wait(Socket& socket, int events, Deadline deadline)
      : socket_(socket), events_(events), deadline_(deadline), timer_([this] { task_.resume(); }) {}
  ~Wait() { socket_.watch(nullptr, 0); }

  bool await_ready() const { return passed(deadline_); }
  void await_suspend(std::coroutine_handle<> task);
  bool await_resume() const { return ready_; }

 private:
  void ready(int fd, int events) override;

  Socket& socket_;
  int events_;
  Deadline deadline_;
  bool ready_ = false;
  std::coroutine_handle<> task_;
  Timer timer_;
};

}  // namespace adbproxy
