// How tasks wait for each other. A waiter always resumes from the loop, never inside the call that
// woke it.
#pragma once

#include <list>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"

namespace adbproxy {

// Awaits true once `happened_` is set and the task resumed, or false at the deadline.
class TimedWait {
 public:
  explicit TimedWait(Deadline deadline) : deadline_(deadline) {}

  static bool await_ready() { return false; }
  void await_suspend(std::coroutine_handle<> task) {
    task_ = task;
    timer_.start(deadline_);
  }
  bool await_resume() const { return happened_; }

 protected:
  Deadline deadline_;
  bool happened_ = false;
  std::coroutine_handle<> task_;
  Timer timer_{[this] { task_.resume(); }};
};

// Wakes all who wait for it now. It remembers nothing.
class Event {
 public:
  class Wait : public TimedWait {
   public:
    Wait(Event& event, Deadline deadline)
        : TimedWait(deadline),
          event_(&event),
          place_(event.waiting_.insert(event.waiting_.end(), this)) {}
    ~Wait();

   private:
    friend Event;
    Event* event_;  // null once it has no place there
    std::list<Wait*>::iterator place_;
  };

  Event() = default;
  Event(const Event&) = delete;
  ~Event();

  // Awaits true after the next notify(), or false at the deadline.
  Wait wait(Deadline deadline = Deadline::never) { return {*this, deadline}; }
  void notify();

 private:
  std::list<Wait*> waiting_;
};

// A wait as a task, for FirstOf.
inline Task<bool> until(Event& event) { co_return co_await event.wait(); }

inline Task<> sleep_until(Deadline deadline) { co_await TimedWait(deadline); }
inline Task<> sleep_for(Duration delay) { return sleep_until(after(delay)); }

// Awaits true once one of the tasks is done, or false at the deadline. The others go on.
class FirstOf : public TimedWait {
 public:
  template <class... T>
  explicit FirstOf(Deadline deadline, Task<T>&... tasks)
      : TimedWait(deadline), frames_{tasks.frame_...} {
    if (!(tasks.done() || ...)) callers_ = {&tasks.frame_.promise().caller...};
  }
  ~FirstOf() { detach(); }

  bool await_ready() const { return callers_.empty(); }
  void await_suspend(std::coroutine_handle<> task);
  bool await_resume();

 private:
  void detach();

  std::vector<std::coroutine_handle<>> frames_;
  std::vector<std::coroutine_handle<>*> callers_;  // whom each task resumes when it is done
};

// Owns tasks that nobody awaits. Each is freed when it ends, and cancelled when the set goes.
class TaskSet {
 public:
  void add(Task<> task);
  void clear() { tasks_.clear(); }
  Task<> wait_until_idle();

 private:
  using Place = std::list<Task<>>::iterator;
  Task<> run(Task<> task, Place place);

  Event idle_;
  Task<> last_ended_;
  std::list<Task<>> tasks_;
};

// Lets one task at a time, or `width` of them, work on each key, first come first served.
class KeyedMutex {
 public:
  class Lock {
   public:
    Lock(KeyedMutex& mutex, std::string key);
    ~Lock();

   private:
    friend KeyedMutex;
    KeyedMutex& mutex_;
    std::string key_;
    bool is_held_;
    Event reached_;
  };

  explicit KeyedMutex(size_t width = 1) : width_(width) {}

  // Gives null if the patience ends first.
  Task<std::unique_ptr<Lock>> take(std::string key, std::optional<Patience> patience = {});
  bool idle() const { return queues_.empty(); }
  Task<> wait_until_idle(Deadline deadline);

 private:
  size_t width_;
  std::map<std::string, std::list<Lock*>> queues_;
  Event idle_;
};

// The pauses between attempts: each is twice the last, up to `longest`.
class Backoff {
 public:
  Backoff(Duration first, Duration longest) : pause_(first), longest_(longest) {}
  Task<> pause();

 private:
  Duration pause_;
  Duration longest_;
};

}  // namespace adbproxy
