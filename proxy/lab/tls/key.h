// adb public keys, as in `adbkey.pub` and Android's `adb_keys`.
#pragma once

#include <openssl/types.h>

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"

namespace adbproxy {

constexpr size_t kAuthTokenSize = 20;

// A login tries every key, so their number bounds how long it holds up the loop.
constexpr size_t kMaxKeys = 1024;

// One line of a keys file.
struct PublicKey {
  std::string bytes;  // as adb encodes it
  std::string fingerprint;
  std::string comment;
  // Made at the first signature, so that reading a thousand keys holds nobody up.
  mutable std::shared_ptr<EVP_PKEY> rsa{};

  // The comment, or the start of the fingerprint where there is none.
  std::string user() const;
  bool signed_token(std::string_view token, std::string_view signature) const;
};

// SHA-256 of the DER public key, in lower-case hex.
std::string fingerprint_of(const EVP_PKEY* key);

using PrivateKey = std::shared_ptr<EVP_PKEY>;

// As in `adbkey`: RSA of 2,048 bits, in PEM, with no passphrase.
Result<PrivateKey> parse_private_key(std::string_view bytes);
Result<std::string> generate_private_key();
// As in `adbkey.pub`, without the comment.
std::string public_key_text(const EVP_PKEY* key);

Result<PublicKey> parse_public_key(std::string_view line);

struct KeysFile {
  std::vector<PublicKey> keys;
  std::vector<Error> bad_lines;  // each begins with the line's number
};
KeysFile parse_keys_file(std::string_view bytes);

}  // namespace adbproxy
