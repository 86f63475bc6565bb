// For the few calls that can only block.
#pragma once

#include <functional>
#include <memory>
#include <utility>

#include "proxy/core/loop/task.h"

namespace adbproxy {

// Runs `work` on a thread that ends with it. The work goes on if the task is cancelled, so it must
// own all that it touches, and leave the loop and the log alone.
Task<> run_in_background(std::function<void()> work);

template <class T>
Task<T> result_in_background(std::function<T()> work) {
  auto result = std::make_shared<T>();
  std::function<void()> keep_result = [work, result] { *result = work(); };
  co_await run_in_background(keep_result);
  co_return std::move(*result);
}

}  // namespace adbproxy
