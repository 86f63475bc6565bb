// The lab's flags: each one's name, its help and how its value is read.
#pragma once

#include "proxy/core/server/flags.h"
#include "proxy/lab/cli/options.h"

namespace adbproxy {

// Those and the core's, for `options.action`. They fill `options` in.
FlagReader flags_for(Options& options);

}  // namespace adbproxy
