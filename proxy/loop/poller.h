// Tells when descriptors are ready and timers are due. The descriptors share one epoll set, which
// the loop polls: a handle of libuv's for each would cost five more system calls and 200 bytes.
#pragma once

#include <sys/epoll.h>

#include "proxy/loop/loop.h"

namespace adbproxy {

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
