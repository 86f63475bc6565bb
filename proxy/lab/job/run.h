// adbproxy run.
#pragma once

#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/listener.h"
#include "proxy/lab/job/settings.h"
#include "proxy/lab/lease/leases.h"
#include "proxy/lab/parts.h"

namespace adbproxy {

// Leases devices for as long as a command runs, whose adb finds us at `address`.
// `serve_adb` serves a connection as that port does.
Task<int> run_job(const Parts& parts, Leases& leases, const JobSettings& options, Address address,
                  Listener::OnAccept serve_adb);

}  // namespace adbproxy
