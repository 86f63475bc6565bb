// What a sound command line does.
#pragma once

#include "proxy/cli/options.h"
#include "proxy/rules/core.h"

namespace adbproxy {

// Runs the loop until the command is done. A negative status is the signal to die of.
Result<int> perform(Options& options);

// adbproxy run: leases devices for as long as a command runs, whose adb finds us at `address`.
Task<int> run_job(const Core& core, Leases& leases, const Options& options, Address address);

}  // namespace adbproxy
