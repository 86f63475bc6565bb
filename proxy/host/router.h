// Takes one client's requests to the right upstream, and remembers which device it picked.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/fleet/fleet.h"
#include "proxy/fleet/resolver.h"
#include "proxy/gate/client.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/task.h"
#include "proxy/net/buffered_stream.h"
#include "proxy/upstream/connection.h"
#include "proxy/upstream/devices.h"
#include "proxy/upstream/upstream.h"

namespace adbproxy {

class Router {
 public:
  Router(Fleet& fleet, const Client& client)
      : fleet_(fleet), client_(client), resolver_(fleet, client) {}

  // Gives the transport id, if the request is one that asks for it.
  Task<Result<uint64_t>> pick(const std::string& text, const Request& request);
  bool has_picked() const { return picked_.has_value(); }
  // The online device that a request means, for one that we answer ourselves.
  Task<Result<DevicePtr>> device_for(const Request& request);

  // A device on a link that `request` means, if our list can tell. Its features can be remembered:
  // if it has gone, the next request fails.
  DevicePtr linked_device(const Request& request) const;

  // Fails for a service that would abort the server.
  Task<Status> check_service(const std::string& text);
  // Sends the last request. The reply has then begun, and stands unread in upstream().
  Task<Status> send(const std::string& text, const Request& request, Patience patience,
                    std::string first_bytes = {});
  // For a job's `connect` or `disconnect` of its own device, which is to change nothing.
  std::optional<std::string> harmless_answer(const Request& request) const;
  // After the OKAY of `connect` or `pair`, which it takes off, waits for the outcome.
  Task<Status> await_dial(const Request& request);
  BufferedStream& upstream() { return call_->peer(); }
  void close() { call_.reset(); }

  // The picked device, or the one that `request` names. Null where our list cannot tell.
  DevicePtr device_of(const Request& request) const;
  // Makes sure that the next request goes to `device`, on a new connection.
  void pin(DevicePtr device);
  // For logs and status. Empty for a request that concerns no device.
  std::string serial_of(const Request& request) const;

 private:
  DevicePtr listed_device(const Selector& selector) const;
  Task<Status> connect();
  Status keep(Result<UpstreamConnection> call);
  Task<Status> send_among_labs(const std::string& text, const Request& request);
  Task<Status> send_to(Upstream& upstream, std::string text);
  Task<Status> disconnect(std::string_view target);
  Task<Status> finish_reply();
  void rename_in_reply(const Device& device);

  Fleet& fleet_;
  const Client& client_;
  DeviceResolver resolver_;
  std::optional<Selector> picked_;  // how the client's device is found
  DevicePtr promised_;              // its device, if the upstream has not been asked yet
  std::optional<UpstreamConnection> call_;
};

// For a request that is_about_all_devices(), where the list is ours. Gives the last words for the
// client on `socket`, once a tracker or a wait is over.
Task<Result<std::string>> answer_from_list(Fleet& fleet, const Client& who, BufferedStream& socket,
                                           const Request& request);

}  // namespace adbproxy
