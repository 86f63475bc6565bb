// Takes one client's requests to the right upstream, and remembers which device it picked. There
// are two kinds, and a process uses only one: PassingRouter and ListRouter.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/fleet/resolver.h"

namespace adbproxy {

class Router {
 public:
  using Answer = Task<Result<std::string>>;

  Router(Fleet& fleet, const Client& client)
      : fleet_(fleet), client_(client), resolver_(fleet, client) {}
  virtual ~Router() = default;

  // Gives the transport id, if the request is one that asks for it.
  virtual Task<Result<uint64_t>> pick(const std::string& text, const Request& request) = 0;
  const std::optional<Selector>& picked() const { return picked_; }
  // The online device that a request means.
  virtual Task<Result<DevicePtr>> device_for(const Request& request) = 0;

  // For a request for the server that we answer ourselves: the last words for `client`. Nothing for
  // any other.
  virtual std::optional<Answer> answer(const Request& request, BufferedStream& client) = 0;
  // Whether a service goes to send() like those others. If not, it goes to device_for().
  virtual bool passes_on(std::string_view service) const = 0;
  // Sends the last request. Its reply has then begun, and is unread.
  virtual Task<Result<BufferedStream>> send(const std::string& text, const Request& request,
                                            Patience patience) = 0;
  // After the OKAY of `connect` or `pair`, waits until the outcome is unread too.
  virtual Task<Status> await_dial(BufferedStream& server, const Request& request);
  // Closes what a pick has left open.
  virtual void hang_up() {}

  // For logs and status. Empty for a request that concerns no device.
  std::string serial_of(const Request& request) const;

 protected:
  // The picked device, or the one that `request` names. Null where our list cannot tell.
  DevicePtr device_of(const Request& request) const;
  // The same, if it is online and its upstream is up.
  DevicePtr listed_device(const Request& request) const;
  // A far device's features can be remembered: if it has gone, the next request fails.
  std::optional<Answer> remembered_features(const Request& request) const;
  static Answer answer_with(std::string text);
  // Reads on until the text after OKAY or FAIL is whole.
  static Task<Status> finish_reply(BufferedStream& server);

  Fleet& fleet_;
  const Client& client_;
  DeviceResolver resolver_;
  std::optional<Selector> picked_;  // how the client's device is found
};

}  // namespace adbproxy
