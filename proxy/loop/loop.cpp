#include "proxy/loop/loop.h"

namespace adbproxy {

bool Patience::extend(Deadline& deadline) const {
  if (!passed(deadline) || !wanted || !wanted()) return false;
  deadline = after(1s);
  return true;
}

void Timer::start(Deadline deadline) {
  if (deadline == Deadline::never) return stop();
  if (!handle_) {
    handle_.reset(new uv_timer_t);
    uv_timer_init(loop(), handle_.get());
    handle_->data = this;
  }
  auto fire = [](uv_timer_t* handle) {
    auto callback = static_cast<Timer*>(handle->data)->callback_;
    callback();
  };
  uint64_t delay = passed(deadline) ? 0 : static_cast<uint64_t>(deadline) - now_ms();
  uv_timer_start(handle_.get(), fire, delay, 0);
}

bool Timer::running() const {
  return handle_ && uv_is_active(reinterpret_cast<uv_handle_t*>(handle_.get())) != 0;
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
