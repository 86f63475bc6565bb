// Decides where an upload meets a cache: at the lab behind us if that has one, or else here.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "protocol/cached_stream.h"
#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/gate/client.h"
#include "proxy/host/router.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/task.h"
#include "proxy/net/buffered_stream.h"
#include "proxy/relay/relay.h"
#include "proxy/rules/core.h"
#include "proxy/upstream/devices.h"

namespace adbproxy {

// A push or a pull saves a round trip if its first request travels with `sync:`. So for a far
// device that is leased and online this says OKAY at once, and gives the client's first bytes.
Task<std::optional<std::string>> open_sync_early(BufferedStream& client, const Router& router,
                                                 const std::string& text, const Request& request);

// Each key has its own chunks, also behind a hub. The salt keeps anyone from naming another's.
std::string scope_for(const Client& who, const std::string& claimed);

// One request that a cache has a part in.
struct Upload {
  // Nothing for any other.
  static std::optional<Upload> of(const Core& core, const Client& who, const std::string& text,
                                  DevicePtr device);

  // The token under which our own cache has to answer on this connection, if that is the request.
  std::optional<std::string> wants_our_answers() const;

  // In place of Router::send. Gives the layer for the stream, which may be null.
  Task<Result<std::unique_ptr<Layer>>> send(Router& router, const Request& request,
                                            Patience patience, std::string first_bytes);

  const Core& core;
  DevicePtr far_device;  // null unless its lab has a cache
  CachedService cached;
  bool came_encoded;  // by a proxy before us
};

}  // namespace adbproxy
