// Decides where an upload meets a cache: at the lab behind us if that has one, or else here.
#pragma once

#include "proxy/host/router.h"
#include "proxy/rules/core.h"

namespace adbproxy {

// A push or a pull saves a round trip if its first request travels with `sync:`. So for a far
// device that is leased and online this says OKAY at once, and gives the client's first bytes.
Task<std::optional<std::string>> open_sync_early(BufferedSocket& client, const Router& router,
                                                 const std::string& text, const Request& request);

class Upload {
 public:
  // Nothing for a request that no cache has a part in.
  static std::optional<Upload> of(const Core& core, const Client& who, const std::string& text,
                                  DevicePtr device);

  // The token under which our own cache has to answer on this connection, if that is the request.
  std::optional<std::string> wants_our_answers() const;
  // In place of Router::send. Gives the layer for the stream, which may be null.
  Task<Result<std::unique_ptr<Layer>>> send(Router& router, const Request& request,
                                            Patience patience, std::string first_bytes);

 private:
  Upload(const Core& core, DevicePtr device, CachedService service, bool is_encoded)
      : core_(core),
        device_(std::move(device)),
        service_(std::move(service)),
        is_encoded_(is_encoded) {}

  const Core& core_;
  DevicePtr device_;  // null unless its lab has a cache
  CachedService service_;
  bool is_encoded_;  // by a proxy before us
};

}  // namespace adbproxy
