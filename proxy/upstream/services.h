// Requests to one device, through its upstream. They check nobody's rights: the fleet does that.
#pragma once

#include "proxy/upstream/upstream.h"

namespace adbproxy {

// A call whose next request goes to `device`.
Task<Result<UpstreamConnection>> call_device(DevicePtr device);

Task<Result<std::string>> features_of(DevicePtr device);

// Fails for a service string that would be too long for the device, which aborts the server.
Task<Status> check_length(DevicePtr device, size_t service_size);

Task<Result<BufferedSocket>> open_service(DevicePtr device, std::string service, Patience patience);

}  // namespace adbproxy
