// Finds the ends of chunks by their content, so that the same bytes make the same chunks wherever
// they stand in a stream. Both ends of a link depend on these very cuts only for their savings.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

namespace adbproxy {

constexpr size_t kMinChunk = 2 << 10;
constexpr size_t kMaxChunk = 32 << 10;

class Chunker {
 public:
  // How many of `bytes` complete the chunk under way, or nothing if it goes on after them all.
  std::optional<size_t> find_end(std::string_view bytes);

 private:
  size_t size_ = 0;
  uint64_t hash_ = 0;  // of the last 64 bytes
};

}  // namespace adbproxy
