// Tells when descriptors are ready. They share one epoll set, which the loop polls: a handle of
// libuv's for each would cost five more system calls and 200 bytes.
#pragma once

#include <sys/epoll.h>

#include <cstdint>
#include <functional>

namespace adbproxy {

constexpr int kReadable = EPOLLIN;
constexpr int kWritable = EPOLLOUT;

class Watcher {
 public:
  // An error is reported as the events that were asked for.
  virtual void ready(int fd, int events) = 0;
  // The connection broke while no events were asked for. Bytes may still wait to be read.
  virtual void failed(int /*fd*/) {}

 protected:
  ~Watcher() = default;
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
