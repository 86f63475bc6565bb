// The one libuv loop, its handles and its clock. It tells when descriptors are ready and timers are
// due. The descriptors share one epoll set, which the loop polls: a handle of libuv's for each
// would cost five more system calls and 200 bytes.
#pragma once

#include <sys/epoll.h>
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

inline uv_loop_t* loop() { return uv_default_loop(); }
inline uint64_t now_ms() { return uv_now(loop()); }
inline Deadline after(Duration delay) { return Deadline{now_ms() + delay.count()}; }
// The calendar's time in milliseconds, for what outlasts the process or is shown.
inline int64_t wall_ms() { return std::chrono::system_clock::now().time_since_epoch() / 1ms; }
inline bool passed(Deadline deadline) { return after(0ms) >= deadline; }

// How long to wait: for `least`, and from then on for as long as a client still wants the answer.
struct Patience {
  Patience(Duration time, std::function<bool()> is_wanted = {})
      : least(time), wanted(std::move(is_wanted)) {}

  // Moves a deadline that has passed, or says that the wait is over.
  bool extend(Deadline& deadline) const;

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

constexpr int kReadable = EPOLLIN;
constexpr int kWritable = EPOLLOUT;

// Whoever is told of a descriptor. It may destroy itself in either call.
class Watcher {
 public:
  // An error is reported as the events that were asked for.
  virtual void ready(int fd, int events) = 0;
  // The connection broke while no events were asked for. Bytes may still wait to be read.
  virtual void failed(int /*fd*/) {}

 protected:
  ~Watcher() = default;
};

// Calls back once for each start, in the order of deadlines and then of starts. The callback may
// destroy the timer. These are not libuv's, whose 1.44 runs a chain of timers without delay to its
// end before it polls again, and where closing each one costs a turn of the loop.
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

namespace poller {

// Reports `events` to `watcher` for as long as they hold. Null stops the reports.
void watch(int fd, Watcher* watcher, int events);
// Call it before the descriptor is closed.
void forget(int fd);
void for_each(const std::function<void(int fd)>& action);
// Lets the loop end, once all are forgotten.
void close();

}  // namespace poller

}  // namespace adbproxy
