// TLS 1.3 on bytes in memory, for device ports and for links. Only keys count, never certificates.
#pragma once

#include <openssl/types.h>

#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "protocol/key.h"

struct ssl_session_st;  // SSL_SESSION, without all of <openssl/ssl.h>

namespace adbproxy {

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

class Tls {
 public:
  // How much more than it is given decrypt() can yield, from a record that had already begun.
  static constexpr size_t kSlack = 17 << 10;

  // A server takes any key, so its caller checks peer_fingerprint().
  explicit Tls(TlsContext::Pointer context);
  // Lets adb choose the right one among its keys.
  void ask_for_one_of(const std::vector<PublicKey>& keys);

  // Also drives the handshake, which a client begins with no bytes. Gives the size of the result.
  size_t decrypt(std::string_view received, std::span<char> plain);
  void encrypt(std::string_view plain);
  // Lets the client resume this session, unless that is how it came.
  void grant_resumption();
  // Says that we have no more to send.
  void close();
  // What has to be sent after any of those. Take it before any other Tls is used.
  static std::string_view take_output();

  // Whether the peer has proved that it holds its key.
  bool is_established() const;
  std::string peer_fingerprint() const;
  // Set once nothing more can be read. The text is empty after an orderly close.
  const std::optional<Error>& ended() const { return ended_; }

 private:
  TlsContext::Pointer context_;
  std::unique_ptr<SSL, void (*)(SSL*)> ssl_;
  std::optional<Error> ended_;
  bool awaits_ticket_;
};

}  // namespace adbproxy
