#include "proxy/loop/loop.h"

#include <algorithm>
#include <array>
#include <cstdlib>
#include <map>
#include <vector>

#include "proxy/loop/system.h"

namespace adbproxy {
namespace {

constexpr uint64_t kLibuvsEvent = UINT64_MAX;

struct Slot {
  Watcher* watcher = nullptr;
  uint32_t generation = 0;  // tells an event for an earlier descriptor with this number
  uint8_t wanted = 0;       // by the watcher
  uint8_t polled = 0;       // by the kernel
  bool is_added = false;
};

struct PollSet {
  PollSet();
  Fd epoll{epoll_create1(EPOLL_CLOEXEC)};
  Handle<uv_check_t> each_turn{new uv_check_t};
  Handle<uv_idle_t> no_sleep{new uv_idle_t};  // while it is active, libuv's own poll never sleeps
  std::vector<Slot> slots;                    // by descriptor
};
std::unique_ptr<PollSet> poll_set;
std::map<Timer::Place, const std::function<void()>*> timers;
uint64_t timer_starts = 0;

// Those that are started meanwhile wait until the sockets have had their turn.
void run_due_timers() {
  Timer::Place end{after(0ms), timer_starts};
  while (!timers.empty() && timers.begin()->first <= end) {
    auto callback = *timers.extract(timers.begin()).mapped();
    callback();
  }
}

int sleep_ms() {
  Deadline next = timers.empty() ? Deadline::never : timers.begin()->first.first;
  if (passed(next) || uv_backend_timeout(loop()) == 0) return 0;
  return static_cast<int>(static_cast<uint64_t>(std::min(next, after(1h))) - now_ms());
}

void poll_for(int fd, Slot& slot, int operation) {
  epoll_event event{slot.wanted,
                    {.u64 = uint64_t{slot.generation} << 32 | static_cast<uint32_t>(fd)}};
  // This fails only when the kernel is out of memory, as `new` would.
  if (epoll_ctl(poll_set->epoll.get(), operation, fd, &event) != 0) std::abort();
  slot.polled = slot.wanted;
  slot.is_added = operation != EPOLL_CTL_DEL;
}

// Changing what the kernel polls for costs a system call, and a watcher that pauses mostly wants
// the same events again soon. So events are added at once, but dropped only when one arrives
// unwanted.
void report(const epoll_event& event) {
  auto fd = static_cast<int>(event.data.u64);
  if (fd < 0) return;  // libuv's
  Slot& slot = poll_set->slots[fd];
  if (slot.generation != event.data.u64 >> 32) return;
  bool is_over = (event.events & (EPOLLERR | EPOLLHUP)) != 0;
  if (is_over && slot.wanted == 0) {
    poll_for(fd, slot, EPOLL_CTL_DEL);  // these two cannot be turned off
    if (slot.watcher != nullptr && (event.events & EPOLLERR) != 0) slot.watcher->failed(fd);
    return;
  }
  if (!is_over && (event.events & ~slot.wanted) != 0) poll_for(fd, slot, EPOLL_CTL_MOD);
  int events = is_over ? slot.wanted : static_cast<int>(event.events & slot.wanted);
  if (events != 0) slot.watcher->ready(fd, events);
}

// The loop sleeps here, on a set that has libuv's own among its members, and serves sockets and
// timers until libuv has a signal, a child or anything else to attend to. So a wake-up is one
// system call.
void serve_sockets(uv_check_t* /*handle*/) {
  std::array<epoll_event, 256> events;
  bool libuv_has_work = false;
  uv_idle_stop(poll_set->no_sleep.get());  // or libuv would always say that it has
  do {
    int count = epoll_wait(poll_set->epoll.get(), events.data(), events.size(), sleep_ms());
    uv_update_time(loop());
    for (int i = 0; i < count; i++) {
      if (events[i].data.u64 == kLibuvsEvent) libuv_has_work = true;
      report(events[i]);
    }
    run_due_timers();
  } while (!libuv_has_work && uv_backend_timeout(loop()) != 0);
  uv_idle_start(poll_set->no_sleep.get(), [](uv_idle_t*) {});
}

PollSet::PollSet() {
  epoll_event event{EPOLLIN, {.u64 = kLibuvsEvent}};
  if (epoll_ctl(epoll.get(), EPOLL_CTL_ADD, uv_backend_fd(loop()), &event) != 0) std::abort();
  uv_check_init(loop(), each_turn.get());
  uv_check_start(each_turn.get(), serve_sockets);
  uv_idle_init(loop(), no_sleep.get());
  uv_idle_start(no_sleep.get(), [](uv_idle_t*) {});
}

}  // namespace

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
  if (!poll_set) poll_set = std::make_unique<PollSet>();
  place_ = {std::max(deadline, after(0ms)), ++timer_starts};
  timers[place_] = &callback_;
}

void Timer::stop() { timers.erase(place_); }
bool Timer::running() const { return timers.contains(place_); }

void poller::watch(int fd, Watcher* watcher, int events) {
  if (fd < 0) return;
  if (!poll_set) poll_set = std::make_unique<PollSet>();
  if (static_cast<size_t>(fd) >= poll_set->slots.size()) poll_set->slots.resize(fd + 1);
  Slot& slot = poll_set->slots[fd];
  slot.watcher = watcher;
  slot.wanted = watcher == nullptr ? 0 : events;
  if ((slot.wanted & ~slot.polled) != 0)
    poll_for(fd, slot, slot.is_added ? EPOLL_CTL_MOD : EPOLL_CTL_ADD);
}

// Closing takes it out of the set, as soon as no child that is yet to exec has a copy.
void poller::forget(int fd) {
  if (!poll_set || static_cast<size_t>(fd) >= poll_set->slots.size()) return;
  poll_set->slots[fd] = {nullptr, poll_set->slots[fd].generation + 1};
}

void poller::for_each(const std::function<void(int fd)>& action) {
  for (size_t fd = 0; poll_set && fd < poll_set->slots.size(); fd++) {
    if (poll_set->slots[fd].is_added) action(static_cast<int>(fd));
  }
}

void poller::close() { poll_set.reset(); }

}  // namespace adbproxy
