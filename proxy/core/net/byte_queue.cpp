#include "proxy/core/net/byte_queue.h"

#include <algorithm>

namespace adbproxy {

constexpr size_t kLeastPiece = 240;
constexpr size_t kUsualPiece = 256 << 10;

size_t ByteQueue::spare() const {
  return pieces_.empty() ? 0 : pieces_.back().capacity() - pieces_.back().size();
}

// The pieces grow with the queue, so that a short one wastes little and a long one has few.
void ByteQueue::reserve(size_t size) {
  if (spare() < size)
    pieces_.emplace_back().reserve(std::max(size, std::clamp(size_, kLeastPiece, kUsualPiece)));
}

void ByteQueue::append(std::string_view bytes) {
  while (!bytes.empty()) {
    if (spare() == 0) reserve(bytes.size());
    std::string_view fitting = bytes.substr(0, spare());
    pieces_.back() += fitting;
    size_ += fitting.size();
    bytes.remove_prefix(fitting.size());
  }
}

std::string_view ByteQueue::peek(size_t offset) const {
  offset += start_;
  for (std::string_view piece : pieces_) {
    if (offset < piece.size()) return piece.substr(offset);
    offset -= piece.size();
  }
  return {};
}

void ByteQueue::drop(size_t size) {
  size_ -= size;
  start_ += size;
  while (!pieces_.empty() && start_ >= pieces_.front().size()) {
    start_ -= pieces_.front().size();
    pieces_.pop_front();
  }
}

size_t ByteQueue::read(std::span<char> buffer) {
  size_t total = 0;
  while (!empty() && total < buffer.size()) {
    size_t size = peek().copy(&buffer[total], buffer.size() - total);
    drop(size);
    total += size;
  }
  return total;
}

std::string ByteQueue::take_all() {
  std::string all(size_, 0);
  read(all);
  return all;
}

}  // namespace adbproxy
