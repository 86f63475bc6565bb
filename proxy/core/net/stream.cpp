#include "proxy/core/net/stream.h"

#include <algorithm>

namespace adbproxy {

Io Stream::send_both(std::string_view bytes, std::string_view more) {
  Io first = bytes.empty() ? Io{} : send(bytes);
  if (first.size < bytes.size() || more.empty()) return first;
  Io second = send(more);
  return {first.size + second.size, second.blocked() && first.size > 0 ? 0 : second.error};
}

Stream::Wait Stream::wait(int events, Deadline deadline) { return {*this, events, deadline}; }

Stream::Wait::Wait(Stream& stream, int events, Deadline deadline)
    : TimedWait(deadline), stream_(stream) {
  stream.watch(this, events);
}

void Stream::Wait::ready(Stream& /*stream*/, int /*events*/) {
  happened_ = true;
  task_.resume();
}

Io send_or_queue(Stream& stream, ByteQueue& queue, std::string_view bytes, std::string_view more) {
  Io io = queue.empty() ? stream.send_both(bytes, more) : Io{};
  if (io.failed()) return io;
  size_t of_first = std::min(io.size, bytes.size());
  queue.append(bytes.substr(of_first));
  queue.append(more.substr(io.size - of_first));
  return io;
}

Io send_queued(Stream& stream, ByteQueue& queue) {
  Io io;
  for (bool is_taken = true; is_taken && !queue.empty();) {
    std::string_view bytes = queue.peek();
    io = stream.send(bytes);
    is_taken = io.size == bytes.size();
    queue.drop(io.size);
  }
  return io;
}

}  // namespace adbproxy
