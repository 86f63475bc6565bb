// Whose bytes a full link takes next.
#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <unordered_map>

#include "proxy/lab/link/multiplexer.h"

namespace adbproxy {

// Jobs get equal bytes, however many streams each has: it is a deficit round robin. A job's own
// streams go first come, first served. It has no I/O and no clock.
class Turns {
 public:
  size_t waiting() const { return waiting_; }
  void wait(JobId job, uint32_t stream);
  // Takes a stream off the queue, which must not be empty. Its job may then send.
  uint32_t next();

  bool may_send(JobId job) const { return !has_rivals(job) || balance_of(job) > 0; }
  // A small message need not wait for a turn, unless its job has had far more than its share.
  bool may_send_small(JobId job) const;
  void note_sent(JobId job, size_t size);

 private:
  struct Job {
    std::deque<uint32_t> streams;
    int64_t balance = 0;  // the bytes that it may send while others wait
  };
  bool has_rivals(JobId job) const {
    return round_.size() > 1 || (!round_.empty() && round_.front() != job);
  }
  int64_t balance_of(JobId job) const;

  std::unordered_map<JobId, Job> jobs_;
  std::deque<JobId> round_;     // the jobs that have waiting streams
  bool is_turn_begun_ = false;  // of the first of those
  size_t waiting_ = 0;
};

}  // namespace adbproxy
