#include "proxy/net/channel.h"

namespace adbproxy {

// The reader has the socket's one watch, so the rare write that blocks is retried by the clock.
void Channel::send(std::string_view bytes) {
  constexpr size_t kMaxOutbox = 4 << 20;
  outbox_ += bytes;
  Io io = peer_.socket.send(outbox_);
  outbox_.erase(0, io.size);
  if (io.failed()) outbox_.clear();  // the reader hears of it, after what has already come
  if (outbox_.size() > kMaxOutbox) {
    outbox_.clear();
    hang_up();
  }
  if (!outbox_.empty()) retry_.start(after(20ms));
}

void Channel::hang_up() const { shutdown(peer_.socket.fd(), SHUT_RDWR); }

}  // namespace adbproxy
