// The --leases file. Each record is encoded once, and the file is written off the loop.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/lease/messages.h"

namespace adbproxy {

// Time spans go by the steady clock, which nobody sets. The calendar is for people and for the
// file.
// It is constant until the calendar is set or the host sleeps, so that a shown time does not waver
// with the error of reading two clocks.
inline Millis calendar_offset() {
  constexpr Millis kLeastChange = 100;
  Millis measured = wall_ms() - static_cast<Millis>(uv_hrtime() / 1'000'000);
  static Millis offset = measured;
  if (std::abs(measured - offset) > kLeastChange) offset = measured;
  return offset;
}
inline Millis on_calendar(Millis moment) {
  return moment == kNever ? 0 : moment + calendar_offset();
}

class LeaseStore {
 public:
  // With an empty `path` nothing is kept.
  explicit LeaseStore(std::string path) : path_(std::move(path)) {}

  // These two block, and so are for the start. Damage is only logged, and what is whole is given.
  Result<std::vector<Form>> load();
  // A full disk is no failure, but a problem() until a later save works.
  Status save_now();
  // A record without fields takes the one with that name out.
  void put(const std::string& name, const Form& record);
  // Waits until the file has all that was put, unless the disk fails or takes two seconds.
  Task<> flush();
  // Leaves the file to our successor. What is put after this is never flushed.
  Task<> close();

  // Why the last save failed or was late. Empty if it was neither.
  const std::string& problem() const { return problem_; }

 private:
  Status lock();
  Task<> write();
  void set_problem(std::string problem);

  std::string path_;
  Fd lock_;
  bool is_closed_ = false;
  std::map<std::string, std::string> lines_;
  uint64_t changes_ = 0;
  uint64_t tried_ = 0;  // of those, by a write that has ended
  std::string problem_;
  Event progress_;
  Task<> writing_;
};

}  // namespace adbproxy
