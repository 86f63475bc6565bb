// Requests to one device, wherever its upstream is.
#pragma once

#include <optional>
#include <string>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/task.h"
#include "proxy/net/buffered_stream.h"
#include "proxy/upstream/connection.h"
#include "proxy/upstream/devices.h"

namespace adbproxy {

// Waits while an awaited device's lab is away, and until its reverses are back. For any other
// device it only tries the upstream once more.
Task<Status> wait_for_lab(DevicePtr device);

// Sends a service, or a `host:` request about the device. Its reply has then begun, and is unread.
// For an awaited device it is sent again after an outage, if it cannot have run the first time.
// `first_bytes` of the stream go along, which only another adbproxy takes.
Task<Result<UpstreamConnection>> send_to_device(DevicePtr device, std::string request,
                                                Patience patience, std::string first_bytes = {});

// A connection whose next request goes to `device`. With a `pick` that is no id, that fails unless
// the upstream agrees that it means this device. With none, the request has to name the device.
Task<Result<UpstreamConnection>> call_device(DevicePtr device,
                                             std::optional<Selector> pick = Selector::of_id(0));

Task<Result<std::string>> features_of(DevicePtr device);

// Fails for a service string that would be too long for the device, which aborts the server.
Task<Status> check_length(DevicePtr device, size_t service_size);

Task<Result<BufferedStream>> open_service(DevicePtr device, std::string service, Patience patience);

}  // namespace adbproxy
