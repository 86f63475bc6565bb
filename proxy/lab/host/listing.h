// Requests about all devices, where the list is ours and not one server's.
#pragma once

#include <string>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/lab/fleet/fleet.h"

namespace adbproxy {

// For a request that is_about_all_devices(), where the list is ours. Gives the last words for the
// client on `socket`, once a tracker or a wait is over.
Task<Result<std::string>> answer_from_list(Fleet& fleet, const Client& who, BufferedStream& socket,
                                           const Request& request);

}  // namespace adbproxy
