#include "proxy/lab/common/digest.h"

#include <openssl/evp.h>

namespace adbproxy {

static std::string digest_of(std::string_view bytes, const EVP_MD* algorithm) {
  std::string digest(EVP_MD_get_size(algorithm), 0);
  EVP_Digest(bytes.data(), bytes.size(), writable_octets(digest), nullptr, algorithm, nullptr);
  return digest;
}

std::string sha1(std::string_view bytes) { return digest_of(bytes, EVP_sha1()); }

std::string sha256(std::string_view bytes) {
  static EVP_MD* const algorithm = EVP_MD_fetch(nullptr, "SHA256", nullptr);  // dear for each chunk
  return digest_of(bytes, algorithm);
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
