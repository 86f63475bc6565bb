#include "protocol/bytes.h"

#include <openssl/evp.h>
#include <openssl/sha.h>

namespace adbproxy {

std::string sha1(std::string_view bytes) {
  std::string digest(SHA_DIGEST_LENGTH, 0);
  SHA1(octets(bytes), bytes.size(), writable_octets(digest));
  return digest;
}

std::string sha256(std::string_view bytes) {
  std::string digest(SHA256_DIGEST_LENGTH, 0);
  static EVP_MD* const algorithm = EVP_MD_fetch(nullptr, "SHA256", nullptr);  // dear for each chunk
  EVP_Digest(bytes.data(), bytes.size(), writable_octets(digest), nullptr, algorithm, nullptr);
  return digest;
}

std::string to_base64(std::string_view bytes) {
  std::string text(bytes.size() / 3 * 4 + 5, 0);
  text.resize(
      EVP_EncodeBlock(writable_octets(text), octets(bytes), static_cast<int>(bytes.size())));
  return text;
}

std::optional<std::string> from_base64(std::string_view text) {
  if (text.empty() || text.size() % 4 != 0) return std::nullopt;
  std::string bytes(text.size(), 0);
  int size = EVP_DecodeBlock(writable_octets(bytes), octets(text), static_cast<int>(text.size()));
  // OpenSSL counts the padding as zero bytes.
  int padding = text.ends_with("==") ? 2 : text.ends_with('=') ? 1 : 0;
  if (size < padding) return std::nullopt;
  bytes.resize(size - padding);
  return bytes;
}

}  // namespace adbproxy
