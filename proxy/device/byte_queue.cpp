#include "proxy/device/byte_queue.h"

namespace adbproxy {
namespace {

// Small pieces share a chunk, so that the overhead stays small whatever a peer sends.
constexpr size_t kSharedChunk = 16 << 10;

}  // namespace

Status ByteQueue::send(const Socket& socket, std::string_view bytes, std::string_view more) {
  Io io = empty() ? socket.send(bytes, more) : Io{};
  if (io.failed()) return system_error(io.error);
  size_t of_first = std::min(io.size, bytes.size());
  push(bytes.substr(of_first));
  push(more.substr(io.size - of_first));
  return {};
}

Status ByteQueue::send(const Socket& socket, std::string_view bytes, Pipes::Pipe& more) {
  Io io = empty() && !bytes.empty() ? socket.send_corked(bytes) : Io{};
  push(bytes.substr(io.size));
  if (empty() && socket.tls() == nullptr) io = more.drain(socket);
  if (io.failed()) return system_error(io.error);
  return send(socket, more.take_rest());
}

void ByteQueue::push(std::string_view bytes) {
  if (bytes.empty()) return;
  if (chunks_.empty() || chunks_.back().size() + bytes.size() > kSharedChunk)
    chunks_.emplace_back();
  chunks_.back() += bytes;
  size_ += bytes.size();
}

Status ByteQueue::flush(const Socket& socket) {
  while (!empty()) {
    Io io = socket.send(std::string_view(chunks_.front()).substr(sent_));
    if (io.failed()) return system_error(io.error);
    sent_ += io.size;
    size_ -= io.size;
    if (sent_ < chunks_.front().size()) break;
    chunks_.pop_front();
    sent_ = 0;
  }
  return {};
}

std::string ByteQueue::take_all() {
  std::string all;
  for (const std::string& chunk : chunks_) all += chunk;
  all.erase(0, sent_);
  *this = {};
  return all;
}

}  // namespace adbproxy
