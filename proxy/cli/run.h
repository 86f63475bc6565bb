// adbproxy run: leases devices for as long as a command runs.
#pragma once

#include "proxy/cli/proxy.h"

namespace adbproxy {

// What a command gives, and the loop ends with it. A negative status is the signal to die of.
using Exit = Task<Result<int>>;

Exit run_job(Proxy& proxy, const Options& options);

}  // namespace adbproxy
