// The router of a proxy with one upstream and no leases. Lists and picks are the upstream's to
// answer.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/server/router.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/upstream.h"

namespace adbproxy {

class PassingRouter final : public Router {
 public:
  using Router::Router;

  Task<Result<uint64_t>> pick(const std::string& text, const Request& request) override;
  Task<Result<DevicePtr>> device_for(const Request& request) override;
  std::optional<Answer> answer(const Request& request, BufferedStream& client) override;
  bool passes_on(std::string_view service) const override;
  Task<Result<BufferedStream>> send(const std::string& text, const Request& request,
                                    Patience patience) override;
  void hang_up() override { call_.reset(); }

 private:
  Task<Status> connect();

  Upstream& upstream_ = fleet_.first();
  // A pick leaves one of these: the connection on which it was answered, or the device for which we
  // answered it ourselves.
  std::optional<UpstreamConnection> call_;
  DevicePtr promised_;
};

}  // namespace adbproxy
