// Sends a job's connections to port 5037 to a port of its own. A seccomp filter holds each
// connect(2) of the job, while the job's guard reads the address and, if need be, rewrites it.
//
// This keeps well-meaning tools from a wrong device. It is no sandbox.
#pragma once

#include <cstdint>
#include <string>

#include "proxy/core/loop/system.h"

namespace adbproxy {

constexpr uint16_t kAdbPort = 5037;

// Puts the filter on this process and all that it starts, and gives the descriptor where their
// calls wait. It is empty if the kernel refuses, as it does inside another job.
Fd install_connect_filter();

// Lets one waiting call go on. False if this kernel cannot.
bool answer_connect(int filter);

// The process name by which a guard says where its descendants' connections go. The nearest such
// ancestor counts, so the outermost guard also serves the jobs inside its own. Port 0 is that of a
// job that has ended.
std::string guard_name(uint16_t port);

// Whether this process would reach `port` by dialling 5037. It makes no connection.
bool is_redirected_to(uint16_t port);

}  // namespace adbproxy
