#include "proxy/loop/loop.h"

namespace adbproxy {

bool Patience::extend(Deadline& deadline) const {
  if (!passed(deadline) || !wanted || !wanted()) return false;
  deadline = after(1s);
  return true;
}

SignalHandler::SignalHandler(int number, std::function<void()> callback)
    : callback_(std::move(callback)), handle_(new uv_signal_t) {
  uv_signal_init(loop(), handle_.get());
  handle_->data = this;
  auto fire = [](uv_signal_t* handle, int) {
    static_cast<SignalHandler*>(handle->data)->callback_();
  };
  uv_signal_start(handle_.get(), fire, number);
}

}  // namespace adbproxy
