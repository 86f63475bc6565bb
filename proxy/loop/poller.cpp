#include "proxy/loop/poller.h"

#include <array>
#include <vector>

#include "proxy/loop/loop.h"
#include "proxy/loop/system.h"

namespace adbproxy {
namespace {

// The set costs a second system call for each wake-up. So a descriptor that is only ever read, and
// this many times, gets a handle of its own until anything else happens to it.
constexpr uint8_t kBusyReads = 16;

struct Slot {
  Watcher* watcher = nullptr;
  uint32_t generation = 0;  // tells an event for an earlier descriptor with this number
  uint8_t wanted = 0;       // by the watcher
  uint8_t polled = 0;       // by the kernel
  bool is_added = false;
  uint8_t reads = 0;  // since `polled` changed
  Handle<uv_poll_t> own{};
};

struct PollSet {
  Fd epoll{epoll_create1(EPOLL_CLOEXEC)};
  Handle<uv_poll_t> handle{new uv_poll_t};
  std::vector<Slot> slots;  // by descriptor
};
std::unique_ptr<PollSet> poll_set;

void poll_for(int fd, Slot& slot, int operation) {
  slot.own.reset();
  slot.reads = 0;
  epoll_event event{slot.wanted,
                    {.u64 = uint64_t{slot.generation} << 32 | static_cast<uint32_t>(fd)}};
  // This fails only when the kernel is out of memory, as `new` would.
  if (epoll_ctl(poll_set->epoll.get(), operation, fd, &event) != 0) std::abort();
  slot.polled = slot.wanted;
  slot.is_added = operation != EPOLL_CTL_DEL;
}

void on_own_poll(uv_poll_t* handle, int status, int /*events*/) {
  int fd = -1;
  uv_fileno(reinterpret_cast<uv_handle_t*>(handle), &fd);
  Slot& slot = poll_set->slots[fd];
  if (status < 0 || slot.wanted != kReadable) return poll_for(fd, slot, EPOLL_CTL_ADD);
  slot.watcher->ready(fd, kReadable);
}

void give_own_handle(int fd, Slot& slot) {
  poll_for(fd, slot, EPOLL_CTL_DEL);
  slot.own.reset(new uv_poll_t);
  if (uv_poll_init(loop(), slot.own.get(), fd) != 0) std::abort();
  uv_poll_start(slot.own.get(), UV_READABLE, on_own_poll);
}

// Changing what the kernel polls for costs a system call, and a watcher that pauses mostly wants
// the same events again soon. So events are added at once, but dropped only when one arrives
// unwanted.
void report(const epoll_event& event) {
  auto fd = static_cast<int>(event.data.u64);
  Slot& slot = poll_set->slots[fd];
  if (slot.generation != event.data.u64 >> 32 || slot.own) return;
  bool is_over = (event.events & (EPOLLERR | EPOLLHUP)) != 0;
  if (is_over && slot.wanted == 0) {
    poll_for(fd, slot, EPOLL_CTL_DEL);  // these two cannot be turned off
    if (slot.watcher != nullptr && (event.events & EPOLLERR) != 0) slot.watcher->failed(fd);
    return;
  }
  if (!is_over && (event.events & ~slot.wanted) != 0) poll_for(fd, slot, EPOLL_CTL_MOD);
  int events = is_over ? slot.wanted : static_cast<int>(event.events & slot.wanted);
  if (slot.polled == kReadable && events == kReadable && ++slot.reads == kBusyReads)
    give_own_handle(fd, slot);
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
    if (poll_set->slots[fd].is_added || poll_set->slots[fd].own) visit(static_cast<int>(fd));
  }
}

void poller::close() { poll_set.reset(); }

}  // namespace adbproxy
