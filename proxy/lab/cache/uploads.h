// Decides where an upload meets a cache: at the lab behind us if that has one, or else here.
#pragma once

#include <optional>
#include <string>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/cache/cache.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/link/services.h"

namespace adbproxy {

// One request that a cache has a part in.
class Upload {
 public:
  // Nothing for any other.
  static std::optional<Upload> of(Fleet& fleet, Cache* cache, const Client& who,
                                  const std::string& text, const DevicePtr& device);

  // The token under which our own cache has to answer on this connection, if that is the request.
  std::optional<std::string> wants_our_answers() const;
  // For the log.
  std::string name() const {
    return cached_.service.empty() ? "answers of the cache" : cached_.service;
  }
  // In place of Fleet::send. `trace` may be null.
  Task<Result<BufferedStream>> send(DeviceRequest request, Trace* trace);

 private:
  Upload(Fleet& fleet, Cache* cache, Client who, DevicePtr device, CachedService cached,
         bool came_encoded);
  bool has_far_cache() const;
  Task<Result<BufferedStream>> send_to_far_cache(DeviceRequest request, Trace* trace);

  Fleet& fleet_;
  Cache* cache_;  // may be null
  Client who_;
  DevicePtr device_;
  CachedService cached_;
  bool came_encoded_;  // by a proxy before us
};

}  // namespace adbproxy
