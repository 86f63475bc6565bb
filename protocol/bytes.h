// Bytes in other forms: adb's little-endian numbers, and OpenSSL's hashes and base64.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace adbproxy {

// `bytes` holds at least a T.
template <class T>
T load_le(std::string_view bytes) {
  T value = 0;
  for (size_t i = sizeof(T); i-- > 0;) value = value << 8 | static_cast<uint8_t>(bytes[i]);
  return value;
}

template <class T>
std::string store_le(T value) {
  std::string bytes;
  for (size_t i = 0; i < sizeof(T); i++) bytes += static_cast<char>(value >> 8 * i);
  return bytes;
}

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
