// The server's side of TLS 1.3, on bytes in memory.
#pragma once

#include <openssl/types.h>

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "protocol/key.h"

namespace adbproxy {

// adb accepts any certificate from a device, so ours is made anew at each start.
using TlsContext = std::shared_ptr<SSL_CTX>;
Result<TlsContext> make_tls_context();

class Tls {
 public:
  // Asks the client for one of `keys`, but takes any: the caller checks client_fingerprint().
  Tls(const TlsContext& context, const std::vector<PublicKey>& keys);

  // Gives the plain bytes in `received`, valid until the next call on any Tls.
  std::string_view decrypt(std::string_view received);
  void encrypt(std::string_view plain);
  // What has to be sent, after either of those.
  std::string take_output();

  // Set once the client has proved that it holds its key.
  std::optional<std::string> client_fingerprint() const;
  // Set once the connection is over. The text is empty after an orderly close.
  const std::optional<Error>& ended() const { return ended_; }

 private:
  std::unique_ptr<SSL, void (*)(SSL*)> ssl_;
  std::optional<Error> ended_;
};

}  // namespace adbproxy
