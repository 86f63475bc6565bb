// The one bound on the memory that peers can make us hold.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>

#include "protocol/result.h"

namespace adbproxy {

// As it fills, streams first stop getting faster, and then clients get no new ones. The last eighth
// is for the proxies' own conversations.
class Budget {
 public:
  // `speed` is for what only makes a stream faster: a grown window, and a link's replay.
  enum class For : uint8_t { need, speed };

  // Counts against the budget while it lives. It never fails, so ask for room first.
  class Charge {
   public:
    Charge(Budget& budget, For purpose) : budget_(budget), purpose_(purpose) {}
    Charge(const Charge&) = delete;
    ~Charge() { set(0); }

    size_t size() const { return size_; }
    void set(size_t size) {
      budget_.used_ += size - size_;
      if (purpose_ == For::speed) budget_.for_speed_ += size - size_;
      size_ = size;
    }

   private:
    Budget& budget_;
    size_t size_ = 0;
    For purpose_;
  };

  explicit Budget(size_t total) : total_(total) {}
  Budget(const Budget&) = delete;

  size_t total() const { return total_; }
  size_t used() const { return used_; }
  size_t room_for_speed() const;
  size_t room_for_clients() const;
  bool is_spent() const { return used_ >= total_; }
  // What a client is told when there is no room.
  Error refusal() const;

 private:
  size_t total_;
  size_t used_ = 0;
  size_t for_speed_ = 0;
};

// The least of the host's memory, our rlimits, and the limits of our cgroup and those above it.
// `root` stands before the paths in /proc and /sys.
size_t memory_limit(const std::string& root = {});

// A third of that. The rest is for the program, malloc's waste and the kernel's socket buffers.
Budget& memory_budget();

}  // namespace adbproxy
