// Takes one client's requests to the upstream, and remembers which device the client has picked.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/request.h"
#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/upstream.h"

namespace adbproxy {

// The PassingRouter leaves every answer to one adb server.
class Router {
 public:
  using Answer = Task<Result<std::string>>;

  virtual ~Router() = default;

  // Gives the transport id, if the request is one that asks for it.
  virtual Task<Result<uint64_t>> pick(const std::string& text, const Request& request) = 0;
  // Once the client has the pick's OKAY. A failure is the answer to its next request.
  virtual Task<Status> follow_up_pick(const std::string& /*text*/, const Request& /*request*/) {
    co_return Status{};
  }
  const std::optional<Selector>& picked() const { return picked_; }
  // The online device that a request means.
  virtual Task<Result<DevicePtr>> device_for(const Request& request) = 0;
  // For a request to the server that the router answers itself: the last words for `client`.
  virtual std::optional<Answer> answer(const Request& /*request*/, BufferedStream& /*client*/) {
    return std::nullopt;
  }
  // Sends the last request. Its reply has then begun, and is unread.
  virtual Task<Result<BufferedStream>> send(const std::string& text, const Request& request,
                                            const Stream& client) = 0;
  // After the OKAY of `connect` or `pair`, waits until the outcome is unread too.
  virtual Task<Status> await_dial(BufferedStream& server, const Request& request);
  // Closes what a pick has left open.
  virtual void close_pick() {}

  // Puts the device's listed name in the place of another that the client knows it by.
  virtual void resolve_alias(Selector& /*selector*/) const {}
  // Whether the client has a device to itself at that address, and so may have it connected again.
  virtual bool may_redial(std::string_view /*address*/) const { return false; }

  // Where requests go that name no device.
  virtual Upstream& upstream() const = 0;
  virtual std::vector<DevicePtr> devices() const = 0;
  // For logs and status. Empty for a request that concerns no device.
  std::string serial_of(const Request& request) const;

 protected:
  // Null where our list cannot tell.
  virtual DevicePtr select(const Selector& selector) const = 0;
  // That for the picked device, or the one that `request` names.
  DevicePtr device_of(const Request& request) const;
  const Selector& selector_of(const Request& request) const {
    return picked_ ? *picked_ : request.selector;
  }
  // Reads on until the text after OKAY or FAIL is whole.
  static Task<Status> finish_reply(BufferedStream& server);

  std::optional<Selector> picked_;  // how the client's device is found
};

// `device` if it is online and its upstream is up, or else null.
inline DevicePtr if_usable(DevicePtr device) {
  return device && device->online() && !device->upstream->outage() ? device : nullptr;
}

// The serial that `adb connect ADDRESS` gives a device.
inline std::string with_default_port(std::string_view address) {
  return std::string(address) + (contains(address, ":") && !address.ends_with(']') ? "" : ":5555");
}

}  // namespace adbproxy
