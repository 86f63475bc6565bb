#include "protocol/chunker.h"

#include <algorithm>
#include <array>

namespace adbproxy {
namespace {

// One position in 6 Ki is an end, which makes chunks of about 8 KiB.
constexpr uint64_t kEndBelow = UINT64_MAX / (6 << 10);

// Any fixed numbers that look random will do.
constexpr auto kByteHashes = [] {
  std::array<uint64_t, 256> hashes{};
  uint64_t state = 5038;
  for (uint64_t& hash : hashes) {
    for (int half = 0; half < 2; half++) {
      state = state * 6364136223846793005U + 1442695040888963407U;
      hash = hash << 32 | state >> 32;
    }
  }
  return hashes;
}();

}  // namespace

std::optional<size_t> Chunker::find_end(std::string_view bytes) {
  bytes = bytes.substr(0, kMaxChunk - size_);
  uint64_t hash = hash_;
  size_t at = size_ < kMinChunk ? kMinChunk - size_ : 0;
  bool found = false;
  while (at < bytes.size() && !found) {
    hash = hash * 2 + kByteHashes[static_cast<uint8_t>(bytes[at++])];
    found = hash < kEndBelow;
  }
  if (found || size_ + bytes.size() == kMaxChunk) {
    *this = {};
    return at;
  }
  size_ += bytes.size();
  hash_ = hash;
  return std::nullopt;
}

}  // namespace adbproxy
