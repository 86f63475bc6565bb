// Passes our signals on to the command, unless it has got them by itself.
//
// A signal to the process group looks just like one to us alone. So a second process waits in the
// group, which only the first kind reaches.
#pragma once

#include <sys/types.h>

#include "proxy/core/loop/system.h"

namespace adbproxy {

class Witness {
 public:
  // All signals must be blocked during this call.
  explicit Witness(pid_t command);

  void pass_on(int signal) const;
  pid_t pid() const { return pid_; }

 private:
  pid_t command_;
  pid_t pid_ = -1;
  Fd requests_;  // the witness ends when this closes
};

}  // namespace adbproxy
