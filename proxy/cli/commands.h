// What adbproxy can be asked to do. Each gives the exit status, and the loop ends with it.
#pragma once

#include "proxy/cli/proxy.h"

namespace adbproxy {

// A negative status is the signal to die of.
using Exit = Task<Result<int>>;

Exit serve(Proxy& proxy);
Exit run_job(Proxy& proxy, const Options& options);
Exit show_devices(Proxy& proxy, const Options& options);

}  // namespace adbproxy
