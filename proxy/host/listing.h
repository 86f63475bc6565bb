// Requests about all devices, where the list is ours and not one server's.
#pragma once

#include "proxy/fleet/resolver.h"

namespace adbproxy {

// Whether it asks for a list, a tracker, a wait or the host's features.
bool is_about_all_devices(const Request& request);

// Gives the last words for the client on `socket`, once a tracker or a wait is over.
Task<Result<std::string>> answer_from_list(Fleet& fleet, const Client& who, BufferedSocket& socket,
                                           const Request& request);

}  // namespace adbproxy
