// adb's little-endian numbers.
#pragma once

#include <cstdint>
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

}  // namespace adbproxy
