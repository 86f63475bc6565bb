// Lets the client of a far `sync:` hear of its end as soon as we know it, and not a round trip
// later.
#pragma once

#include <span>
#include <string_view>
#include <utility>

#include "proxy/core/loop/system.h"
#include "proxy/core/net/layer.h"
#include "proxy/core/net/stream.h"
#include "proxy/lab/sync/sync_follower.h"

namespace adbproxy {

// On the client's end. `first_requests` were read before it came.
class SyncLayer final : public Layer {
 public:
  SyncLayer(StreamPtr client, std::string_view first_requests)
      : Layer(std::move(client)), follower_(first_requests) {}

  Io receive(std::span<char> buffer) override;

 private:
  Io take(std::string_view bytes) override;

  SyncFollower follower_;
};

}  // namespace adbproxy
