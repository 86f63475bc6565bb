// The life of a proxy that serves: its signals, and what it tells systemd.
#pragma once

#include <functional>

#include "protocol/result.h"
#include "proxy/core/loop/task.h"
#include "proxy/lab/lease/leases.h"

namespace adbproxy {

struct Service {
  std::function<Status()> start;
  std::function<void()> reload;
  std::function<Task<>()> stop;  // takes a grace time
  Leases* leases;                // null unless it grants any
};

// Serves until a signal, and gives the exit status. A second one cuts the grace time short.
// After SIGUSR1 it first serves its running jobs to their end.
Task<Result<int>> serve_until_stopped(Service service);

}  // namespace adbproxy
