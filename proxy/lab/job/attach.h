// adbproxy attach.
#pragma once

#include <functional>
#include <string>

#include "protocol/result.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/job/settings.h"
#include "proxy/lab/lease/leases.h"

namespace adbproxy {

// Opens a device port for that serial, and gives its address with the port filled in.
using OpenDevicePort = std::function<Result<Address>(const std::string& serial, const Address&)>;

// Leases devices until the user is done with them, and gives each a device port. With
// `connects_server` it also keeps the user's adb server connected to those. Gives the exit status.
Task<Result<int>> attach_devices(Fleet& fleet, Leases& leases, const JobSettings& options,
                                 bool connects_server, OpenDevicePort open_port);

}  // namespace adbproxy
