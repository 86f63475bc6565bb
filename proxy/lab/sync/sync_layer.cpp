#include "proxy/lab/sync/sync_layer.h"

namespace adbproxy {

Io SyncLayer::receive(std::span<char> buffer) {
  Io io = Layer::receive(buffer);
  follower_.take_requests({buffer.data(), io.size});
  if (io.size > 0 && follower_.is_over()) send_eof();
  return io;
}

Io SyncLayer::take(std::string_view bytes) {
  follower_.take_replies(bytes);
  Io io = write(bytes);
  if (follower_.is_over()) send_eof();
  return io;
}

}  // namespace adbproxy
