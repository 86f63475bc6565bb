// How the connections of a reverse get from its device to us.
#pragma once

#include <functional>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/rules/registry.h"

namespace adbproxy {

// An adb server's is ReverseListeners.
class ReverseRoute {
 public:
  // Gets ready for the rule's connections, before the hook runs. They go to `on_stream`.
  using OnStream = std::function<void(BufferedStream)>;
  virtual Task<Status> open(Rule& rule, bool for_hook, OnStream on_stream) = 0;
  // The target that the device is to be told. `printed` is the hook's output: a target that the
  // hook has made to lead to the rule's listener, or nothing.
  virtual Task<Result<std::string>> target_for(const Rule& rule, std::string printed) = 0;
  // Whether `target` is left over from an adbproxy that is gone.
  virtual bool is_abandoned(std::string_view /*target*/) { return false; }

 protected:
  ~ReverseRoute() = default;
};

}  // namespace adbproxy
