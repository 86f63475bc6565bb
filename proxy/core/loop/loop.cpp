#include "proxy/core/loop/loop.h"

#include <algorithm>
#include <map>
#include <optional>

namespace adbproxy {
namespace {

std::map<Timer::Place, const std::function<void()>*> timers;
uint64_t timer_starts = 0;
Deadline wakes_at{};

// Those that are started meanwhile wait until the sockets have had their turn.
void run_due_timers(uv_check_t* /*handle*/) {
  Timer::Place end{after(0ms), timer_starts};
  while (!timers.empty() && timers.begin()->first <= end) {
    auto callback = *timers.extract(timers.begin()).mapped();
    callback();
  }
}

// Has libuv wake for the first timer, and runs the due ones once it has served the sockets.
class Alarm {
 public:
  Alarm() {
    uv_timer_init(loop(), wake_up_.get());
    uv_prepare_init(loop(), before_sleep_.get());
    before_sleep_->data = wake_up_.get();
    uv_prepare_start(before_sleep_.get(), set);
    uv_check_init(loop(), after_sleep_.get());
    uv_check_start(after_sleep_.get(), run_due_timers);
  }

 private:
  static void set(uv_prepare_t* handle) {
    auto* wake_up = static_cast<uv_timer_t*>(handle->data);
    if (timers.empty()) return;
    Deadline first = std::max(timers.begin()->first.first, after(0ms));
    // Most timers are stopped long before they are due, and one early wake-up is cheaper.
    if (uv_is_active(reinterpret_cast<uv_handle_t*>(wake_up)) != 0 && wakes_at <= first) return;
    wakes_at = first;
    uv_timer_cb only_wakes = [](uv_timer_t* /*handle*/) {};
    uv_timer_start(wake_up, only_wakes, static_cast<uint64_t>(first) - now_ms(), 0);
  }

  Handle<uv_timer_t> wake_up_{new uv_timer_t};
  Handle<uv_prepare_t> before_sleep_{new uv_prepare_t};
  Handle<uv_check_t> after_sleep_{new uv_check_t};
};
std::optional<Alarm> alarm_clock;

}  // namespace

bool Patience::is_abandoned() const { return wanted && !wanted(); }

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

void Timer::start(Deadline deadline) {
  stop();
  if (deadline == Deadline::never) return;
  if (!alarm_clock) alarm_clock.emplace();
  place_ = {std::max(deadline, after(0ms)), ++timer_starts};
  timers[place_] = &callback_;
}

void Timer::stop() {
  if (auto found = timers.find(place_); found != timers.end()) timers.erase(found);
}
bool Timer::running() const { return timers.contains(place_); }

bool close_loop() {
  alarm_clock.reset();
  uv_run(loop(), UV_RUN_DEFAULT);
  return uv_loop_close(loop()) == 0;
}

}  // namespace adbproxy
