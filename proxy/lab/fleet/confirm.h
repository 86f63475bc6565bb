// The adb server closes a stream in the same way whether the device has ended it or has gone, and
// so does the kernel when the server dies. This layer, on the server's end, tells these apart.
#pragma once

#include <functional>
#include <optional>
#include <span>
#include <string_view>
#include <utility>

#include "protocol/result.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/layer.h"
#include "proxy/core/net/stream.h"

namespace adbproxy {

// It holds the stream's end back until `confirm` has passed. Its failure is the cause of a cut.
class ConfirmLayer final : public Layer {
 public:
  // Is told whether any bytes went toward the device. The device's output is no receipt for them.
  using Confirm = std::function<Task<Status>(bool has_upload)>;

  ConfirmLayer(StreamPtr server, Confirm confirm)
      : Layer(std::move(server)), confirm_(std::move(confirm)) {}

  Io receive(std::span<char> buffer) override;
  Error cause_of(Io failure) const override;

 private:
  Io take(std::string_view bytes) override;
  bool holds_input() const override { return end_ && !outcome_; }
  Task<> ask();

  Confirm confirm_;
  bool has_upload_ = false;
  std::optional<Io> end_;
  std::optional<Status> outcome_;
  Task<> asking_;
};

}  // namespace adbproxy
