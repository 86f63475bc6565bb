// A non-blocking stream socket, and perhaps TLS under its bytes.
#pragma once

#include "proxy/loop/sync.h"
#include "proxy/net/address.h"
#include "proxy/net/tls.h"

namespace adbproxy {

// Owns the descriptor and its place in the poller. It has one watcher or one wait at a time.
class Socket {
 public:
  class Wait;

  Socket() = default;
  explicit Socket(Fd fd) : fd_(std::move(fd)) {}
  Socket(Socket&&) = default;
  Socket& operator=(Socket other) noexcept;
  ~Socket() { poller::forget(fd()); }

  // Returns at once. A failure to connect may show only at the first write.
  // `speak_first` promises a write at once, which then carries the handshake's last packet.
  static Result<Socket> dial(const Address& address, bool speak_first = false);
  static Task<Result<Socket>> connect(Address address, Deadline deadline);

  explicit operator bool() const { return static_cast<bool>(fd_); }
  int fd() const { return fd_.get(); }
  Address local_address() const;

  // From now on its bytes are encrypted, and receive() drives the handshake.
  void start_tls(TlsContext::Pointer context) { tls_ = std::make_unique<Tls>(fd(), context); }
  // To answer a peer that turned out not to speak it.
  void stop_tls() {
    tls_.reset();
    watch(nullptr, 0);
  }
  // Null for a plain socket, the only kind that can be spliced.
  Tls* tls() const { return tls_.get(); }
  // Whether bytes that send() has taken are still with us. They go out by themselves, and the
  // socket is not writable until then.
  bool has_backlog() const { return tls_ && tls_->has_backlog(); }

  // Under TLS, `buffer` must be longer than Tls::kSlack, and an end without TLS's own is a failure.
  Io receive(std::span<char> buffer) const;
  Io send(std::string_view bytes, std::string_view more = {}) const;
  // The bytes wait to share a packet with the next send, send_eof() or the close.
  Io send_corked(std::string_view bytes) const;
  void send_eof() const;
  // Closes with a reset, so that the stream does not look complete.
  void abort();
  // Makes any close do so, also the kernel's when we die.
  void reset_at_close(bool resets) const;
  // For a peer that holds its next small write back until we acknowledge the last.
  void acknowledge_now() const;
  bool has_unsent_bytes() const;
  // Whether the other side has closed or half-closed, whatever still waits to be read.
  bool hung_up() const;
  // Whether the other side is on this host and has not closed. Unlike hung_up(), this sees a close
  // that still waits behind unsent bytes. It reads all of the host's TCP table.
  bool peer_is_open() const;
  // What a read of one byte would give.
  Io peek() const;

  // Reports `events` to `watcher` for as long as they hold. Null stops the reports.
  void watch(Watcher* watcher, int events) const;

  // Awaits true once one of `events` holds, or false at the deadline.
  Wait wait(int events, Deadline deadline);

 private:
  Fd fd_;
  std::unique_ptr<Tls> tls_;
};

// It takes the socket's watch for as long as it lives.
class Socket::Wait final : public TimedWait, Watcher {
 public:
  Wait(Socket& socket, int events, Deadline deadline) : TimedWait(deadline), socket_(socket) {
    socket.watch(this, events);
  }
  ~Wait() { socket_.watch(nullptr, 0); }

  bool await_ready() const { return passed(deadline_); }

 private:
  void ready(int /*fd*/, int /*events*/) override {
    happened_ = true;
    task_.resume();
  }

  Socket& socket_;
};

// The address from which we would dial `address` now, if there is a route to it.
std::optional<Ip> source_for(const Address& address);

void set_option(int fd, int level, int name, int value);
// For a socket that will dial or listen on `address`. Accepted sockets inherit the options.
void tune_tcp(int fd, const Address& address);

// Keepalive finds only peers that vanish while idle; an older kernel retries unacknowledged bytes
// for a quarter of an hour. This resets each connection on which that has gone on for two minutes,
// as the pauses double, and the first retry after a minute's blackout can be that late.
// TCP_USER_TIMEOUT would also end streams whose reader has merely paused.
void reset_vanished_peers();

}  // namespace adbproxy
