#include "proxy/core/loop/sync.h"

#include <algorithm>
#include <utility>

#include "proxy/core/loop/system.h"

namespace adbproxy {

Event::Wait::~Wait() {
  if (event_ != nullptr) event_->waiting_.erase(place_);
}

Event::~Event() {
  for (Wait* wait : waiting_) wait->event_ = nullptr;
}

void Event::notify() {
  for (Wait* wait : std::exchange(waiting_, {})) {
    wait->event_ = nullptr;
    wait->happened_ = true;
    wait->timer_.start(after(0ms));
  }
}

void FirstOf::await_suspend(std::coroutine_handle<> task) {
  for (auto* caller : callers_) *caller = task;
  TimedWait::await_suspend(task);
}

bool FirstOf::await_resume() {
  detach();
  return std::ranges::any_of(frames_, [](auto frame) { return !frame || frame.done(); });
}

void FirstOf::detach() {
  for (auto* caller : std::exchange(callers_, {})) *caller = std::noop_coroutine();
  timer_.stop();
}

void TaskSet::add(Task<> task) {
  if (task.done()) return;
  auto place = tasks_.emplace(tasks_.end());
  *place = run(std::move(task), place);
}

// A coroutine may be destroyed only while it is suspended, so its empty shell is left for the next.
Task<> TaskSet::run(Task<> task, Place place) {
  co_await task;
  task = {};
  last_ended_ = std::move(*place);
  tasks_.erase(place);
  if (tasks_.empty()) idle_.notify();
}

Task<> TaskSet::wait_until_idle() {
  while (!tasks_.empty()) co_await idle_.wait();
}

KeyedMutex::Lock::Lock(KeyedMutex& mutex, std::string key) : mutex_(mutex), key_(std::move(key)) {
  mutex_.queues_[key_].push_back(this);
  is_held_ = mutex_.queues_[key_].size() <= mutex_.width_;
}

KeyedMutex::Lock::~Lock() {
  auto& queue = mutex_.queues_[key_];
  queue.erase(std::ranges::find(queue, this));
  auto next = std::ranges::find(queue, false, &Lock::is_held_);
  if (is_held_ && next != queue.end()) {
    (*next)->is_held_ = true;
    (*next)->reached_.notify();
  }
  if (queue.empty()) mutex_.queues_.erase(key_);
  if (mutex_.idle()) mutex_.idle_.notify();
}

Task<> KeyedMutex::wait_until_idle(Deadline deadline) {
  while (!idle() && !passed(deadline)) co_await idle_.wait(deadline);
}

Task<std::unique_ptr<KeyedMutex::Lock>> KeyedMutex::take(std::string key,
                                                         std::optional<Patience> patience) {
  auto lock = std::make_unique<Lock>(*this, key);
  Deadline deadline = patience ? after(patience->least) : Deadline::never;
  while (!lock->is_held_) {
    bool reached = co_await lock->reached_.wait(deadline);
    if (!reached && !patience->extend(deadline)) co_return nullptr;
  }
  co_return std::move(lock);
}

Task<> Backoff::pause() {
  Duration pause = around(pause_);
  pause_ = std::min(pause_ * 2, longest_);
  return sleep_for(pause);
}

}  // namespace adbproxy
