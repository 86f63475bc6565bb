// The one libuv loop: its handles, its clock, its timers and its signals.
#pragma once

#include <uv.h>

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <utility>

namespace adbproxy {

using namespace std::chrono_literals;
using Duration = std::chrono::milliseconds;

// A moment on the loop's clock.
enum class Deadline : uint64_t { never = UINT64_MAX };

inline uv_loop_t* loop() {
  static uv_loop_t* const the_loop = uv_default_loop();
  return the_loop;
}
inline uint64_t now_ms() { return uv_now(loop()); }
inline Deadline operator+(Deadline moment, Duration delay) {
  return Deadline{static_cast<uint64_t>(moment) + delay.count()};
}
inline Deadline after(Duration delay) { return Deadline{now_ms()} + delay; }
// The calendar's time in milliseconds, for what outlasts the process or is shown.
inline int64_t wall_ms() { return std::chrono::system_clock::now().time_since_epoch() / 1ms; }
inline bool passed(Deadline deadline) { return after(0ms) >= deadline; }

// How long to wait: for `least`, and from then on for as long as a client still wants the answer.
struct Patience {
  Patience(Duration time, std::function<bool()> is_wanted = {})
      : least(time), wanted(std::move(is_wanted)) {}

  // Moves a deadline that has passed, or says that the wait is over.
  bool extend(Deadline& deadline) const;
  // Whether it was for a client, and that has left.
  bool is_abandoned() const;

  Duration least;
  std::function<bool()> wanted;
};

// Owns an initialised libuv handle, or a struct that starts with one. libuv needs the memory until
// its close callback, but calls nothing else once the owner is gone.
template <class T>
struct CloseHandle {
  void operator()(T* handle) const {
    uv_close(reinterpret_cast<uv_handle_t*>(handle),
             [](uv_handle_t* closed) { delete reinterpret_cast<T*>(closed); });
  }
};
template <class T>
using Handle = std::unique_ptr<T, CloseHandle<T>>;

// Calls back from the loop, and so may do what a signal's own handler must not.
class SignalHandler {
 public:
  SignalHandler(int number, std::function<void()> callback);
  SignalHandler(const SignalHandler&) = delete;

 private:
  std::function<void()> callback_;
  Handle<uv_signal_t> handle_;
};

// Calls back once for each start, in the order of deadlines and then of starts. The callback may
// destroy the timer. All timers share one of libuv's, because its 1.44 runs a chain of timers
// without delay to its end before it looks at any socket.
class Timer {
 public:
  using Place = std::pair<Deadline, uint64_t>;  // the second counts all timers' starts

  explicit Timer(std::function<void()> callback) : callback_(std::move(callback)) {}
  Timer(const Timer&) = delete;
  ~Timer() { stop(); }

  void start(Deadline deadline);
  void stop();
  bool running() const;

 private:
  std::function<void()> callback_;
  Place place_;
};

// Frees the handles that were closed. False if one is still open.
bool close_loop();

}  // namespace adbproxy
