// The adb server closes a stream in the same way whether the device has ended it or has gone, and
// so does the kernel when the server dies. This layer, on the server's end, tells these apart.
#pragma once

#include <functional>
#include <optional>
#include <span>
#include <utility>

#include "protocol/result.h"
#include "proxy/loop/system.h"
#include "proxy/loop/task.h"
#include "proxy/net/layer.h"
#include "proxy/net/stream.h"

namespace adbproxy {

// It holds the stream's end back until `confirm` has passed. Its failure is the cause of a cut.
class ConfirmLayer final : public Layer {
 public:
  ConfirmLayer(StreamPtr server, std::function<Task<Status>()> confirm)
      : Layer(std::move(server)), confirm_(std::move(confirm)) {}

  Io receive(std::span<char> buffer) override;
  Error cause_of(Io failure) const override;

 private:
  bool holds_input() const override { return end_ && !outcome_; }
  Task<> ask();

  std::function<Task<Status>()> confirm_;
  std::optional<Io> end_;
  std::optional<Status> outcome_;
  Task<> asking_;
};

}  // namespace adbproxy
