// An adb server closes a second after it has ended a stream, even if its last bytes still wait for
// us to read, as they do while a link is away. A write would then draw a reset that destroys them.
#pragma once

#include <string_view>

#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/layer.h"
#include "proxy/core/net/socket.h"

namespace adbproxy {

// On the server's end of a stream whose other end is a link's. It fails such a write. Where the
// kernel cannot tell, as with a server on another host, it makes that reset count as a cut.
class LastBytesLayer final : public Layer {
 public:
  using Layer::Layer;
  Io send(std::string_view bytes) override;
  // Reads pass unchanged, and nothing is spliced from a link's stream.
  Socket* plain() override { return below().plain(); }

 private:
  static constexpr Duration kSafeTime = 500ms;
  Deadline safe_until_ = after(kSafeTime);
};

// Whether the other end is on this host, and has ended its direction behind bytes that we have yet
// to get. False also if the kernel will not say.
bool peer_is_closing(const Socket& socket);

}  // namespace adbproxy
