// The router of a proxy with one upstream and no leases, where another proxy is on either side.
#pragma once

#include <optional>
#include <string>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/server/passing_router.h"
#include "proxy/core/server/router.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/fleet.h"

namespace adbproxy {

// A pick that our list can answer is answered at once, and goes along with the next request. That
// saves a round trip, and keeps a link's requests in their order.
class LinkRouter final : public PassingRouter {
 public:
  LinkRouter(Fleet& fleet, const Client& client)
      : PassingRouter(fleet.first(), fleet, client), fleet_(fleet) {}

  Task<Status> follow_up_pick(const std::string& /*text*/, const Request& /*request*/) override {
    co_return Status{};
  }
  Task<Result<DevicePtr>> device_for(const Request& request) override;
  std::optional<Answer> answer(const Request& request, BufferedStream& client) override;
  Task<Result<BufferedStream>> send(const std::string& text, const Request& request,
                                    const Stream& client) override;

 private:
  bool may_promise(const Device& device, const std::string& pick) const override;
  Patience patience_for(const Request& request, const Stream& client) const override;

  Fleet& fleet_;
};

// These are the ListRouter's too.
Router::Answer answer_with(std::string text);
// A far device's features can be remembered: if the device has gone, the next request fails.
std::optional<Router::Answer> remembered_features(Fleet& fleet, const DevicePtr& device);

}  // namespace adbproxy
