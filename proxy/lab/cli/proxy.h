// Builds the parts from the options, and runs the command with them.
#pragma once

#include "protocol/result.h"
#include "proxy/lab/cli/options.h"

namespace adbproxy {

// Runs the loop until the command is done. A negative status is the signal to die of.
Result<int> perform(Options& options);

}  // namespace adbproxy
