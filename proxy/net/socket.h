// A non-blocking stream socket, and perhaps TLS under its bytes.
#pragma once

#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/key.h"
#include "protocol/result.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/system.h"
#include "proxy/loop/task.h"
#include "proxy/net/address.h"

struct ssl_session_st;  // SSL_SESSION, without all of <openssl/ssl.h>

namespace adbproxy {

// TLS 1.3 stands between a Socket and its descriptor, for device ports and for links. Only keys
// count, never certificates.

// The first byte of every TLS connection.
constexpr char kHandshakeRecord = 0x16;

// One end's key and settings, which all its connections share.
class TlsContext {
 public:
  using Pointer = std::shared_ptr<TlsContext>;

  // adb accepts any certificate from a device, so this one's key is made anew at each start.
  static Result<Pointer> for_device_ports();
  static Result<Pointer> for_lab(const PrivateKey& key);
  // It accepts only a lab whose fingerprint begins with `pin`.
  static Result<Pointer> for_client(const PrivateKey& key, std::string pin);

 private:
  friend class Tls;
  static Result<Pointer> make(EVP_PKEY* key, std::string pin);

  std::shared_ptr<SSL_CTX> context_;
  std::string pin_;
  std::shared_ptr<ssl_session_st> session_;  // a client's, to resume
};

// Socket says what receive(), send(), send_eof() and watch() do.
class Tls final : Watcher {
 public:
  // How much more than it reads receive() can yield, from a record that had already begun.
  static constexpr size_t kSlack = 17 << 10;

  // A server takes any key, so its caller checks peer_fingerprint().
  Tls(int fd, TlsContext::Pointer context);
  // Lets adb choose the right one among its keys.
  void ask_for_one_of(const std::vector<PublicKey>& keys);
  // For the start of a handshake that was read before TLS began.
  void take_early(std::string_view bytes);
  // Lets the client resume this session, unless that is how it came.
  void grant_resumption();

  Io receive(std::span<char> buffer);
  Io send(std::string_view bytes, std::string_view more);
  void send_eof();
  void watch(Watcher* watcher, int events);
  // What the outcome of a read of the descriptor means for the stream.
  Io interpret(Io raw) const;
  bool has_backlog() const { return !unsent_.empty(); }

  // Whether the peer has proved that it holds its key.
  bool is_established() const;
  std::string peer_fingerprint() const;
  // Set once TLS itself has ended: as `closed` if that was in good order, and as `wrong_peer` if
  // the other end has the wrong key or does not speak TLS.
  const std::optional<Error>& ended() const { return ended_; }

 private:
  void ready(int fd, int events) override;
  void failed(int fd) override;
  size_t decrypt(std::string_view received, std::span<char> plain);
  size_t encrypt_some(std::string_view& plain);
  Io send_output();
  bool is_client() const { return !context_->pin_.empty(); }

  int fd_;
  TlsContext::Pointer context_;
  std::unique_ptr<SSL, void (*)(SSL*)> ssl_;
  std::optional<Error> ended_;
  std::string unsent_;
  Watcher* watcher_ = nullptr;
  int wanted_ = 0;
  bool has_heard_ = false;  // any byte from the peer
  bool awaits_ticket_ = is_client();
  bool is_closing_ = false;  // the kernel is to hear so after `unsent_`
};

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
