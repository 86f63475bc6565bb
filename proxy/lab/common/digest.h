// OpenSSL's hashes and base64.
#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace adbproxy {

std::string sha1(std::string_view bytes);
std::string sha256(std::string_view bytes);
std::string to_base64(std::string_view bytes);
std::optional<std::string> from_base64(std::string_view text);

// OpenSSL's type for bytes.
inline const unsigned char* octets(std::string_view bytes) {
  return reinterpret_cast<const unsigned char*>(bytes.data());
}

inline unsigned char* writable_octets(std::string& bytes) {
  return reinterpret_cast<unsigned char*>(bytes.data());
}

}  // namespace adbproxy
