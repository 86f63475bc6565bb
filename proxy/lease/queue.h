// Who gets which devices. It has no I/O, no clock and no memory: ask it again after each change.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace adbproxy {

struct QueuedDevice {
  enum class State {
    absent,
    doubtful,  // it may never be free again, so no other device is kept idle for its sake
    taken,
    free,
  };
  State state;
  size_t lab;
  int64_t rank = 0;  // the lowest is handed out first
};

struct Waiter {
  size_t count;
  const std::vector<size_t>* fits;  // the devices that would do
};

struct Prospect {
  std::vector<size_t> granted;  // all from one lab, or none
  size_t place = 0;             // among those who want the same devices; 0 if no lab has enough
};

// `waiters` come oldest first. One that is not served keeps the free devices that it could use from
// younger ones, so that small jobs cannot starve it.
std::vector<Prospect> serve_queue(std::vector<QueuedDevice> devices,
                                  const std::vector<Waiter>& waiters);

}  // namespace adbproxy
