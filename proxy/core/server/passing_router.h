// The router of a proxy with one adb server, which gets every request.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/server/router.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/upstream.h"

namespace adbproxy {

// If the server has accepted the same pick before, and its list still leads to that device, the
// client gets the OKAY at once, and sends its next request while the server works. Should the
// device have just gone, that request gets the server's refusal.
class PassingRouter : public Router {
 public:
  // All must outlive it.
  PassingRouter(Upstream& upstream, DeviceAccess& access, const Client& client)
      : upstream_(upstream), access_(access), client_(client) {}

  Task<Result<uint64_t>> pick(const std::string& text, const Request& request) override;
  Task<Status> follow_up_pick(const std::string& text, const Request& request) override;
  Task<Result<DevicePtr>> device_for(const Request& request) override;
  Task<Result<BufferedStream>> send(const std::string& text, const Request& request,
                                    const Stream& client) override;
  void close_pick() override { call_.reset(); }
  Upstream& upstream() const override { return upstream_; }
  std::vector<DevicePtr> devices() const override { return upstream_.devices().list(); }

 protected:
  DevicePtr select(const Selector& selector) const override {
    return upstream_.devices().select(selector);
  }
  virtual bool may_promise(const Device& device, const std::string& pick) const {
    return device.accepted_pick == pick;
  }
  virtual Patience patience_for(const Request& request, const Stream& client) const;

  Upstream& upstream_;
  DeviceAccess& access_;
  const Client& client_;
  std::optional<UpstreamConnection> call_;  // which carries the pick
  DevicePtr promised_;                      // the device of a pick that we have answered

 private:
  Task<Status> connect();
};

}  // namespace adbproxy
