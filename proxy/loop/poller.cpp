#include "proxy/loop/poller.h"

#include <array>
#include <vector>

#include "proxy/loop/loop.h"
#include "proxy/loop/system.h"

namespace adbproxy {
namespace {

struct Slot {
  Watcher* watcher = nullptr;
  uint32_t generation = 0;  // tells an event for an earlier descriptor with this number
  uint8_t wanted = 0;       // by the watcher
  uint8_t polled = 0;       // by the kernel
  bool is_added = false;
};

struct PollSet {
  Fd epoll{epoll_create1(EPOLL_CLOEXEC)};
  Handle<uv_poll_t> handle{new uv_poll_t};
  std::vector<Slot> slots;  // by descriptor
};
std::unique_ptr<PollSet> poll_set;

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

void on_poll(uv_poll_t* /*handle*/, int /*status*/, int /*events*/) {
  std::array<epoll_event, 256> events;
  int count = epoll_wait(poll_set->epoll.get(), events.data(), events.size(), 0);
  for (int i = 0; i < count; i++) report(events[i]);
}

}  // namespace

void poller::watch(int fd, Watcher* watcher, int events) {
  if (fd < 0) return;
  if (!poll_set) {
    poll_set = std::make_unique<PollSet>();
    if (uv_poll_init(loop(), poll_set->handle.get(), poll_set->epoll.get()) != 0) std::abort();
    uv_poll_start(poll_set->handle.get(), UV_READABLE, on_poll);
  }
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

void poller::for_each(const std::function<void(int fd)>& visit) {
  for (size_t fd = 0; poll_set && fd < poll_set->slots.size(); fd++) {
    if (poll_set->slots[fd].is_added) visit(static_cast<int>(fd));
  }
}

void poller::close() { poll_set.reset(); }

}  // namespace adbproxy
