// Finds out how many files an adb server on this host may open.
#pragma once

#include <optional>

#include "proxy/net/address.h"

namespace adbproxy {

// Nothing unless `server` is on loopback and /proc shows its process.
std::optional<size_t> server_file_limit(const Address& server);

}  // namespace adbproxy
