#include "proxy/lab/link/channel.h"

namespace adbproxy {

void Channel::send(std::string_view bytes) {
  constexpr size_t kMaxOutbox = 4 << 20;
  if (!peer_.stream) return;
  outbox_.write(bytes);
  if (outbox_.queued() > kMaxOutbox) outbox_.cut_off(error("it does not read its messages"));
}

}  // namespace adbproxy
