// Runs the --hook program.
#pragma once

#include "proxy/tunnel/rule.h"

namespace adbproxy {

// `event` is "add" or "remove". Gives what the program printed, or an Error with its message.
Task<Result<std::string>> run_hook(std::string program, std::string event, const Rule& rule);

}  // namespace adbproxy
