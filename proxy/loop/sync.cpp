#include "proxy/loop/sync.h"

#include <algorithm>
#include <mutex>
#include <thread>

namespace adbproxy {
namespace {

// The thread rings it, unless the task has taken it away.
struct Bell {
  std::mutex mutex;
  uv_async_t* handle = nullptr;
};

}  // namespace

Event::Wait::~Wait() {
  if (event_ != nullptr && timer_) event_->waiting_.erase(place_);
}

void Event::Wait::await_suspend(std::coroutine_handle<> task) {
  place_ = event_->waiting_.insert(event_->waiting_.end(), this);
  timer_.emplace([task] { task.resume(); });
  timer_->start(deadline_);
}

Event::~Event() {
  for (Wait* wait : waiting_) wait->event_ = nullptr;
}

void Event::notify() {
  for (Wait* wait : std::exchange(waiting_, {})) {
    wait->event_ = nullptr;
    wait->notified_ = true;
    wait->timer_->start(after(0ms));
  }
}

Task<> sleep_until(Deadline deadline) {
  Event never;
  co_await never.wait(deadline);
}

void FirstOf::await_suspend(std::coroutine_handle<> task) {
  for (auto* caller : callers_) *caller = task;
  ready_ = true;
  timer_.emplace([this, task] {
    ready_ = false;
    task.resume();
  });
  timer_->start(deadline_);
}

bool FirstOf::await_resume() {
  detach();
  return ready_;
}

void FirstOf::detach() {
  for (auto* caller : std::exchange(callers_, {})) *caller = std::noop_coroutine();
  timer_.reset();
}

// A coroutine may be destroyed only while it is suspended, so a job frees itself by awaiting this.
struct TaskSet::Erase : std::suspend_always {
  Erase(TaskSet& owner, Place at) : jobs(owner), place(at) {}
  void await_suspend(std::coroutine_handle<> /*job*/) const {
    if (jobs.tasks_.size() == 1) jobs.idle_.notify();
    jobs.tasks_.erase(place);
  }
  TaskSet& jobs;
  Place place;
};

void TaskSet::add(Task<> task) {
  if (task.done()) return;
  auto place = tasks_.emplace(tasks_.end());
  *place = run(std::move(task), place);
}

Task<> TaskSet::run(Task<> task, Place place) {
  co_await task;
  task = {};
  co_await Erase(*this, place);
}

Task<> TaskSet::wait_until_idle() {
  while (!tasks_.empty()) co_await idle_.wait();
}

KeyedMutex::Lock::Lock(KeyedMutex& turns, std::string key) : turns_(turns), key_(std::move(key)) {
  turns_.queues_[key_].push_back(this);
}

KeyedMutex::Lock::~Lock() {
  auto& queue = turns_.queues_[key_];
  bool was_first = queue.front() == this;
  queue.erase(std::find(queue.begin(), queue.end(), this));
  if (queue.empty()) {
    turns_.queues_.erase(key_);
  } else if (was_first) {
    queue.front()->reached_.notify();
  }
}

Task<std::unique_ptr<KeyedMutex::Lock>> KeyedMutex::take(std::string key,
                                                         std::optional<Patience> patience) {
  auto turn = std::make_unique<Lock>(*this, key);
  Deadline deadline = patience ? after(patience->least) : Deadline::never;
  while (queues_[key].front() != turn.get()) {
    bool reached = co_await turn->reached_.wait(deadline);
    if (!reached && !patience->extend(deadline)) co_return nullptr;
  }
  co_return std::move(turn);
}

Task<> in_background(std::function<void()> work) {
  Event done;
  Handle<uv_async_t> handle(new uv_async_t);
  uv_async_init(loop(), handle.get(),
                [](uv_async_t* rung) { static_cast<Event*>(rung->data)->notify(); });
  handle->data = &done;
  auto bell = std::make_shared<Bell>();
  bell->handle = handle.get();
  auto take_away = [](Bell* taken) {
    std::lock_guard lock(taken->mutex);
    taken->handle = nullptr;
  };
  std::unique_ptr<Bell, decltype(take_away)> guard(bell.get(), take_away);
  try {
    std::thread([bell, work] {
      work();
      std::lock_guard lock(bell->mutex);
      if (bell->handle != nullptr) uv_async_send(bell->handle);
    }).detach();
  } catch (const std::system_error&) {
    work();  // with no thread to be had, late is better than never
    co_return;
  }
  co_await done.wait();
}

}  // namespace adbproxy
