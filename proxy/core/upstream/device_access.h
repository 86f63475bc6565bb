// The way to a device that we know: for forwards, reverses and our own requests.
#pragma once

#include <functional>
#include <string>
#include <string_view>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/relay/relay.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"

namespace adbproxy {

// A service, or a `host:` request about the device.
struct DeviceRequest {
  std::string text;
  Patience patience;
  std::string first_bytes{};  // of the stream; only for a session that keeps order
  // How the device is picked. By default that is by the device's own id, whatever number is here.
  // Any other selector must turn out to mean the same device.
  Selector pick = Selector::of_id(0);
  std::function<Status()> permit{};  // asked at the last moment, however long the request waited
  std::function<void()> on_sending{};
};

// By itself it shares every device with everyone, and tries each request once.
class DeviceAccess {
 public:
  virtual ~DeviceAccess() = default;

  // Whether the client may use the device.
  virtual Status check(const Client& /*client*/, const Device& /*device*/) const { return {}; }
  // The same for a stream that has just opened, which counts as a use of the device.
  virtual Status use(const Client& /*client*/, const DevicePtr& /*device*/) const { return {}; }
  // Whether the way to the device is ready.
  virtual Task<Status> wait_for(DevicePtr device);
  // For a request of our own. Its reply has then begun, and is unread.
  virtual Task<Result<UpstreamConnection>> request(DevicePtr device, DeviceRequest request);
  // Is told when the reply to such a request was a refusal, or broke off.
  virtual void note_bad_reply(const DevicePtr& /*device*/) const {}
  // As request(), for a client's stream.
  virtual Task<Result<BufferedStream>> send(Client client, DevicePtr device, DeviceRequest request);
  // Is told of each stream before it opens, and may put a layer on `client`. The result, unless it
  // is null, is told how the stream ended.
  virtual OnEnd announce(BufferedStream& /*client*/, const Device& /*device*/,
                         std::string_view /*service*/) const {
    return nullptr;
  }

  // As send() for any service, and it reads the OKAY.
  Task<Result<BufferedStream>> open(Client client, DevicePtr device, std::string service,
                                    Patience patience);
  Task<Result<std::string>> features_of(DevicePtr device);
  // Fails for a service string that would be too long for the device, which aborts the server.
  Task<Status> check_length(DevicePtr device, size_t service_size);

 private:
  KeyedMutex abstract_opens_;  // by device and socket
};

// Sends the request on a new conversation with the device's upstream.
Task<Status> send_request(UpstreamConnection& call, const Device& device,
                          const DeviceRequest& request);
// Makes the conversation's next request go to the device.
void add_pick(UpstreamConnection& call, const Device& device,
              const Selector& pick = Selector::of_id(0));

}  // namespace adbproxy
