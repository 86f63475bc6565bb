// Bytes that a socket has not taken yet. It holds no memory while it is empty.
#pragma once

#include <list>
#include <string>

#include "proxy/relay/pipes.h"

namespace adbproxy {

class ByteQueue {
 public:
  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }

  // Sends `bytes` and `more` after what is queued, and queues what the socket does not take.
  Status send(const Socket& socket, std::string_view bytes, std::string_view more = {});
  Status send(const Socket& socket, std::string_view bytes, Pipes::Pipe& more);
  Status flush(const Socket& socket);
  std::string take_all();

 private:
  void push(std::string_view bytes);

  std::list<std::string> chunks_;
  size_t sent_ = 0;  // of the first chunk
  size_t size_ = 0;
};

}  // namespace adbproxy
