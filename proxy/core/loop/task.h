// Coroutines. A Task starts at once, and destroying it cancels it.
//
// Parameters that are references or views must outlive the task: pass them only to a task that is
// awaited on the spot.
//
// GCC 12 miscompiles temporaries from `?:` and from braces in an expression that has a co_await.
// Give those a name first; `make lint` checks.
#pragma once

#include <coroutine>
#include <exception>
#include <functional>
#include <optional>
#include <utility>

namespace adbproxy {

// A promise has return_value or return_void, never both, so this holds the one that fits.
template <class T>
struct Outcome {
  std::optional<T> value;
  void return_value(T result) { value.emplace(std::move(result)); }
  T take() { return std::move(*value); }
};

template <>
struct Outcome<void> {
  void return_void() {}
  void take() {}
};

// Owns a coroutine and its result. One caller at a time may await it.
template <class T = void>
class [[nodiscard]] Task {
 public:
  struct promise_type;
  using Frame = std::coroutine_handle<promise_type>;

  struct ResumeCaller : std::suspend_always {
    std::coroutine_handle<> await_suspend(Frame frame) noexcept { return frame.promise().caller; }
  };

  struct promise_type : Outcome<T> {
    std::coroutine_handle<> caller = std::noop_coroutine();

    Task get_return_object() { return Task(Frame::from_promise(*this)); }
    std::suspend_never initial_suspend() { return {}; }
    ResumeCaller final_suspend() noexcept { return {}; }
    void unhandled_exception() { std::terminate(); }
  };

  Task() = default;
  Task(Task&& other) noexcept : frame_(std::exchange(other.frame_, {})) {}
  Task& operator=(Task other) noexcept {
    std::swap(frame_, other.frame_);
    return *this;
  }
  ~Task() {
    if (frame_) frame_.destroy();
  }

  explicit operator bool() const { return static_cast<bool>(frame_); }  // whether it was begun
  bool done() const { return !frame_ || frame_.done(); }

  // Once it is done, and only once.
  T result() { return frame_.promise().take(); }

  bool await_ready() const { return done(); }
  void await_suspend(std::coroutine_handle<> caller) { frame_.promise().caller = caller; }
  T await_resume() { return result(); }

 private:
  friend class FirstOf;
  explicit Task(Frame frame) : frame_(frame) {}

  Frame frame_;
};

// Runs an action when its scope ends, which in a coroutine is also when that is cancelled. Whatever
// points into a coroutine's frame must be taken back this way.
class [[nodiscard]] ScopeExit {
 public:
  explicit ScopeExit(std::function<void()> action) : action_(std::move(action)) {}
  ScopeExit(const ScopeExit&) = delete;
  ~ScopeExit() { action_(); }

 private:
  std::function<void()> action_;
};

}  // namespace adbproxy
