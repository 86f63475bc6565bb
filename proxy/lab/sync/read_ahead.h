// Makes `adb pull` of a far folder take a few round trips, and not one for each file.
#pragma once

#include <string_view>

#include "proxy/core/gate/client.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/devices.h"

namespace adbproxy {

// Puts a layer on `sync`, an open `sync:` stream of `client` to `device`. `requests` and `replies`
// are what has passed on it so far.
//
// adb lists a folder, and then asks for its files in that order. Once a client has asked for two in
// a row, the layer fetches the next ones on a second stream, and answers from memory. Only whole
// and successful replies are used. Any other request goes to the device on the client's own stream,
// which a wrong guess therefore cannot disturb.
void add_read_ahead(BufferedStream& sync, DeviceAccess& access, const Client& client,
                    const DevicePtr& device, std::string_view requests = {},
                    std::string_view replies = {});

}  // namespace adbproxy
