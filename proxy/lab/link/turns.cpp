#include "proxy/lab/link/turns.h"

#include <algorithm>
#include <utility>

namespace adbproxy {

constexpr int64_t kQuantum = 16 << 10;
constexpr int64_t kMaxLead = 64 << 10;
constexpr size_t kMaxIdleJobs = 1024;

void Turns::wait(JobId job, uint32_t stream) {
  std::deque<uint32_t>& streams = jobs_[job].streams;
  if (streams.empty()) round_.push_back(job);
  streams.push_back(stream);
  waiting_++;
}

uint32_t Turns::next() {
  for (;; is_turn_begun_ = false) {
    int64_t& balance = jobs_.at(round_.front()).balance;
    if (!std::exchange(is_turn_begun_, true)) balance = std::min(balance + kQuantum, kMaxLead);
    if (balance > 0) break;
    round_.push_back(round_.front());
    round_.pop_front();
  }
  std::deque<uint32_t>& streams = jobs_.at(round_.front()).streams;
  uint32_t stream = streams.front();
  streams.pop_front();
  waiting_--;
  if (streams.empty()) {
    round_.pop_front();
    is_turn_begun_ = false;
  }
  return stream;
}

bool Turns::may_send_small(JobId job) const {
  return job == kNoJob || !has_rivals(job) || balance_of(job) > -kMaxLead;
}

void Turns::note_sent(JobId job, size_t size) {
  if (has_rivals(job)) jobs_[job].balance -= static_cast<int64_t>(size);
  if (jobs_.size() > round_.size() + kMaxIdleJobs)
    std::erase_if(jobs_, [](const auto& each) { return each.second.streams.empty(); });
}

int64_t Turns::balance_of(JobId job) const {
  auto place = jobs_.find(job);
  return place == jobs_.end() ? 0 : place->second.balance;
}

}  // namespace adbproxy
