// The router of a proxy with labs or leases, whose list of devices is its own.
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
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/console/commands.h"

namespace adbproxy {

class ListRouter final : public Router {
 public:
  using Router::Router;

  Task<Result<uint64_t>> pick(const std::string& text, const Request& request) override;
  Task<Result<DevicePtr>> device_for(const Request& request) override;
  std::optional<Answer> answer(const Request& request, BufferedStream& client) override;
  bool passes_on(std::string_view service) const override {
    return !picked_ && service != kConsoleService;
  }
  Task<Result<BufferedStream>> send(const std::string& text, const Request& request,
                                    Patience patience) override;
  Task<Status> await_dial(BufferedStream& server, const Request& request) override;

 private:
  std::optional<Answer> harmless_answer(const Request& request) const;
  Task<Result<BufferedStream>> ask_about_device(const Request& request);
  Task<Result<BufferedStream>> connect(const std::string& text, std::string_view address);
  Task<Result<BufferedStream>> disconnect(std::string_view target);
};

}  // namespace adbproxy
