// Knows whether all that a job's clients have sent has reached its devices.
#pragma once

#include "proxy/loop/task.h"
#include "proxy/rules/core.h"

namespace adbproxy {

class Delivery {
 public:
  explicit Delivery(const Core& core) : core_(core) {}

  // Waits for what is on its way. False if that is cut or stands still, or if a stream that hides
  // its cuts was ever cut.
  Task<bool> finish() { return core_.relays.deliver(); }

 private:
  const Core& core_;
};

}  // namespace adbproxy
