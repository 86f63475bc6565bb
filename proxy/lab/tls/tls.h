// TLS 1.3 as a layer on a socket, for device ports and for links. Only keys count, never
// certificates.
#pragma once

#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/layer.h"
#include "proxy/core/net/stream.h"
#include "proxy/lab/tls/key.h"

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
  // It accepts only a lab whose fingerprint begins with `pin`. The lab's `host` goes into the
  // hello, for a load balancer to route by, and earns no trust.
  static Result<Pointer> for_client(const PrivateKey& key, std::string pin,
                                    const std::string& host);

 private:
  friend class Tls;
  static Result<Pointer> make(EVP_PKEY* key, std::string pin);

  std::shared_ptr<SSL_CTX> context_;
  std::string pin_;
  std::string server_name_;
};

// An end without TLS's own is a cut.
class Tls final : public Layer {
 public:
  // Puts a new one on `peer`, whose unread bytes begin the handshake. adb chooses its key among the
  // `wanted` ones. A server takes any key, so its caller checks peer_fingerprint().
  static Tls& start(BufferedStream& peer, TlsContext::Pointer context,
                    const std::vector<PublicKey>& wanted = {});
  // Reads from `peer`, whose stream this is, until it has proved that it holds its key. The kind of
  // a failure is `busy` at the deadline, and else as in ended().
  Task<Status> shake_hands(BufferedStream& peer, Deadline deadline) const;
  // Takes it off `peer` again, to answer one that turned out not to speak TLS.
  void stop(BufferedStream& peer);

  Tls(StreamPtr socket, TlsContext::Pointer context);

  Io receive(std::span<char> buffer) override;
  Io send_both(std::string_view bytes, std::string_view more) override;
  void send_eof() override;

  std::string peer_fingerprint() const;
  // Set once TLS itself has ended: as `closed` if that was in good order, and as `wrong_peer` if
  // the other end has the wrong key or does not speak TLS.
  const std::optional<Error>& ended() const { return ended_; }

 private:
  Io take(std::string_view bytes) override;
  void ask_for_one_of(const std::vector<PublicKey>& keys);
  Io interpret(Io raw) const;
  size_t decrypt(std::string_view received, std::span<char> plain);
  void encrypt(std::string_view plain);
  Io send_output();
  bool is_established() const;
  bool is_client() const { return !context_->pin_.empty(); }

  TlsContext::Pointer context_;
  std::unique_ptr<SSL, void (*)(SSL*)> ssl_;
  std::optional<Error> ended_;
  bool has_heard_ = false;  // any byte from the peer
};

}  // namespace adbproxy
