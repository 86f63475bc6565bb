// The process between `run` and its command, which does nothing that could keep the job waiting.
//
// - It redirects the job's port 5037. It adopts the job's orphans, since Yama lets only an ancestor
//   read a process's memory. Under the filter nothing can connect without the guard, so it stays
//   until the last of them has ended, also after `run` has.
// - It passes our signals on, unless the command has got them by itself. To us, a signal to the
//   process group looks just like one to us alone, but only the first kind reaches the guard.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <functional>
#include <optional>

#include "proxy/core/loop/system.h"

namespace adbproxy {

// The command gets SIGTERM if it outlives this.
class JobGuard {
 public:
  // `command` runs in the guard's child, with all signals blocked, and gives its exit status unless
  // it execs. With kAdbPort for `port` there is no filter. We get a SIGCHLD whenever the guard has
  // reaped a process.
  JobGuard(uint16_t port, const std::function<int()>& command);

  // Whether a guard can redirect to `port` on this system. It tries, which takes a millisecond.
  static bool can_redirect(uint16_t port);

  // Negative if the guard could not be started, and errno says why.
  pid_t pid() const { return pid_; }
  void pass_on(int signal) const;
  // The command's status as wait(2) gives it, once, after the command has ended.
  std::optional<int> take_status() const;

 private:
  pid_t pid_ = -1;
  Fd channel_;  // carries signals' numbers to the guard, and the status back
};

}  // namespace adbproxy
