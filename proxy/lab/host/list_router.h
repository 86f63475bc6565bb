// The router of a proxy with labs or leases, whose list of devices is its own.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/server/router.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/fleet/resolver.h"
#include "proxy/lab/host/phone_aliases.h"

namespace adbproxy {

class ListRouter final : public Router {
 public:
  ListRouter(Fleet& fleet, PhoneAliases& aliases, const Client& client)
      : fleet_(fleet), aliases_(aliases), client_(client) {}

  Task<Result<uint64_t>> pick(const std::string& text, const Request& request) override;
  Task<Result<DevicePtr>> device_for(const Request& request) override;
  std::optional<Answer> answer(const Request& request, BufferedStream& client) override;
  Task<Result<BufferedStream>> send(const std::string& text, const Request& request,
                                    const Stream& client) override;
  Task<Status> await_dial(BufferedStream& server, const Request& request) override;

  void resolve_alias(Selector& selector) const override { aliases_.resolve(selector); }
  bool may_redial(std::string_view address) const override;
  Upstream& upstream() const override { return fleet_.first(); }
  std::vector<DevicePtr> devices() const override { return fleet_.list(); }

 private:
  DevicePtr select(const Selector& selector) const override;
  Task<Result<DevicePtr>> find(Selector selector);
  std::optional<Answer> harmless_answer(const Request& request) const;
  Task<Result<BufferedStream>> ask_about_device(const Request& request);
  Task<Result<BufferedStream>> connect(const std::string& text, std::string_view address);
  Task<Result<BufferedStream>> disconnect(std::string_view target);

  Fleet& fleet_;
  PhoneAliases& aliases_;
  const Client& client_;
  DeviceResolver resolver_{fleet_, client_};
};

}  // namespace adbproxy
