// adbproxy run.
#pragma once

#include "proxy/job/settings.h"
#include "proxy/lease/leases.h"
#include "proxy/loop/task.h"
#include "proxy/net/address.h"
#include "proxy/net/listener.h"
#include "proxy/rules/core.h"

namespace adbproxy {

// Leases devices for as long as a command runs, whose adb finds us at `address`.
// `serve_adb` serves a connection as that port does.
Task<int> run_job(const Core& core, Leases& leases, const JobSettings& options, Address address,
                  Listener::OnAccept serve_adb);

}  // namespace adbproxy
