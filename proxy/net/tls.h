// TLS 1.3 between a Socket and its descriptor, for device ports and for links. Only keys count,
// never certificates.
#pragma once

#include "protocol/key.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/system.h"

struct ssl_session_st;  // SSL_SESSION, without all of <openssl/ssl.h>

namespace adbproxy {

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

}  // namespace adbproxy
