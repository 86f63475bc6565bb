// The life of a proxy that serves: its signals, and what it tells systemd.
#pragma once

#include <functional>

#include "protocol/result.h"
#include "proxy/core/loop/task.h"

namespace adbproxy {

struct Service {
  std::function<Status()> start;
  std::function<void()> reload;
  std::function<Task<>()> stop;     // takes a grace time
  std::function<Task<>()> drain{};  // waits until stopping harms nobody
};

// Serves until a signal, and gives the exit status. A second one cuts the grace time short.
// After SIGUSR1 it first drains.
Task<Result<int>> serve_until_stopped(Service service);

// Runs the loop until the command is done.
Result<int> run_loop(Task<Result<int>> command);

}  // namespace adbproxy
