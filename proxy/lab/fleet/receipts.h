// Lets another proxy believe how a stream from an adb server has ended. A link's stream says so by
// itself, but the server closes in the same way whether the device has ended it or has gone.
#pragma once

#include <string_view>

#include "protocol/result.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/fleet/outages.h"

namespace adbproxy {

// Changes whenever the way to the device has been broken, here or behind a hub.
inline uint64_t epoch_of(const Device& device) { return device.upstream->epoch() + device.returns; }

// Fails with the cause unless the device is still there, and the way to it has stood since `epoch`.
Task<Status> check_presence(const Outages& outages, DevicePtr device, uint64_t epoch);

// Makes a stream from the device end whole only if the same device is still there then, and has got
// the last bytes that were sent to it.
void confirm_end(const Outages& outages, BufferedStream& server, const DevicePtr& device);

// Puts on the adb server's end of a service's stream what a link's client needs. The reply has
// begun, and is unread. `epoch` is from before the request.
Task<Status> prepare_for_link(const Outages& outages, BufferedStream& server, DevicePtr device,
                              std::string_view service, uint64_t epoch);

}  // namespace adbproxy
