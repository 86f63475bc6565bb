// Bytes that wait for their turn.
#pragma once

#include <list>
#include <span>
#include <string>
#include <string_view>

namespace adbproxy {

// It grows without copying, and holds no memory while it is empty.
class ByteQueue {
 public:
  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }

  void append(std::string_view bytes);
  // Lets the next `size` bytes stand in one piece.
  void reserve(size_t size);
  // Some of the bytes from `offset` on: at least one, if there is any.
  std::string_view peek(size_t offset = 0) const;
  // Removes `size` bytes from the front. There must be that many.
  void drop(size_t size);
  // Moves as many as fit, and gives their number.
  size_t read(std::span<char> buffer);
  std::string take_all();

 private:
  size_t spare() const;

  std::list<std::string> pieces_;
  size_t start_ = 0;  // in the first piece
  size_t size_ = 0;
};

}  // namespace adbproxy
