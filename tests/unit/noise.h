// Seeded random bytes.
#pragma once

#include <random>
#include <string>

namespace adbproxy {

inline std::string noise(size_t size, unsigned seed) {
  std::mt19937 random(seed);
  std::string bytes(size, 0);
  for (char& byte : bytes) byte = static_cast<char>(random());
  return bytes;
}

}  // namespace adbproxy
