// Learns what befalls a leased device. Only the proxy beside its adb server can tell an unplugged
// device from a server that has stopped, so each other proxy asks the next by kWatchService.
#pragma once

#include <functional>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/fleet.h"

namespace adbproxy {

// Calls `on_leave` each time that the device leaves, and fails at any other fault of the lab. Once
// `is_over` is done it takes a last look, so that it has told of all that happened before.
Task<Status> watch_device(Fleet& fleet, Client holder, DevicePtr device,
                          std::function<void()> on_leave, Task<bool> is_over);

// Answers the kWatchService of another proxy, on `peer`.
Task<> serve_watch(Fleet& fleet, Client holder, DevicePtr device, BufferedStream& peer);

}  // namespace adbproxy
