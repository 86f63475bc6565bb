#include "proxy/loop/loop.h"

#include <map>

namespace adbproxy {

bool Patience::extend(Deadline& deadline) const {
  if (!passed(deadline) || !wanted || !wanted()) return false;
  deadline = after(1s);
  return true;
}

// libuv 1.44 runs a timer that another starts with no delay before it polls again, so a chain of
// them starves the sockets. Closing a handle also costs a turn of the loop, and each wait has a
// timer. So all timers share one of libuv's, which only ends the loop's sleep.
struct Timer::Queue {
  Queue() {
    uv_timer_init(loop(), alarm.get());
    uv_prepare_init(loop(), each_turn.get());
    uv_prepare_start(each_turn.get(), [](uv_prepare_t*) { queue_->run_due(); });
  }
  void run_due() {
    for (Place end{after(0ms), starts + 1}; !timers.empty() && timers.begin()->first < end;) {
      auto callback = timers.extract(timers.begin()).mapped()->callback_;
      callback();
    }
    if (!timers.empty()) wake_at(timers.begin()->first.first);
  }
  void wake_at(Deadline deadline) const {
    uint64_t delay = passed(deadline) ? 0 : static_cast<uint64_t>(deadline) - now_ms();
    uv_timer_start(
        alarm.get(), [](uv_timer_t*) {}, delay, 0);
  }

  Handle<uv_timer_t> alarm{new uv_timer_t};
  Handle<uv_prepare_t> each_turn{new uv_prepare_t};
  std::map<Place, Timer*> timers;
  uint64_t starts = 0;
};
std::unique_ptr<Timer::Queue> Timer::queue_;

void Timer::start(Deadline deadline) {
  stop();
  if (deadline == Deadline::never) return;
  if (!queue_) queue_ = std::make_unique<Queue>();
  place_ = {std::max(deadline, after(0ms)), ++queue_->starts};
  auto entry = queue_->timers.emplace(place_, this).first;
  if (entry == queue_->timers.begin()) queue_->wake_at(deadline);
}

void Timer::stop() {
  if (queue_) queue_->timers.erase(place_);
}

bool Timer::running() const { return queue_ && queue_->timers.contains(place_); }

void Timer::close_all() { queue_.reset(); }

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
