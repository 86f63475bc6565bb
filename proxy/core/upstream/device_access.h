// Requests to one device, wherever its upstream is.
#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"

namespace adbproxy {

// Waits while an awaited device's lab is away, and until its reverses are back. For any other
// device it only tries the upstream once more.
Task<Status> wait_for_lab(DevicePtr device);

// A service, or a `host:` request about the device.
struct DeviceRequest {
  std::string text;
  Patience patience;
  std::string first_bytes{};  // of the stream, which only another adbproxy takes
  // Unless it is an id, the request fails if the upstream finds that it means another device.
  Selector pick = Selector::of_id(0);
  std::function<Status()> permit{};  // asked at the last moment, however long it has waited
  std::function<void()> on_sending{};
};

// Its reply has then begun, and is unread. Without a lease there is one attempt. With one, it is
// sent again after an outage, if it cannot have run the first time.
Task<Result<UpstreamConnection>> send_to_device(DevicePtr device, DeviceRequest request);
Task<Result<UpstreamConnection>> send_to_device(DevicePtr device, std::string text,
                                                Patience patience);

// A connection whose next request goes to `device`. Without a `pick`, that has to name the device.
Task<Result<UpstreamConnection>> call_device(DevicePtr device,
                                             std::optional<Selector> pick = Selector::of_id(0));

Task<Result<std::string>> features_of(DevicePtr device);

// Fails for a service string that would be too long for the device, which aborts the server.
Task<Status> check_length(DevicePtr device, size_t service_size);

// Changes whenever the way to the device has been broken, here or behind a hub.
uint64_t epoch_of(const Device& device);
// Fails with the cause unless the device is still there, and the way to it has stood since `epoch`.
Task<Status> check_presence(DevicePtr device, uint64_t epoch);

// Makes a stream from the device end whole only if the same device is still there then, and
// has got the last bytes that were sent to it.
void confirm_end(BufferedStream& server, const DevicePtr& device);

}  // namespace adbproxy
