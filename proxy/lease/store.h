// The --leases file. Each record is encoded once, and the file is written off the loop.
#pragma once

#include "protocol/lease.h"
#include "proxy/loop/sync.h"

namespace adbproxy {

// Time spans go by the steady clock, which nobody sets. The calendar is for people and for the
// file.
inline Millis calendar_offset() { return wall_ms() - static_cast<Millis>(now_ms()); }
inline Millis on_calendar(Millis moment) {
  return moment == kNever ? 0 : moment + calendar_offset();
}

class LeaseStore {
 public:
  // With an empty `path` nothing is kept.
  explicit LeaseStore(std::string path) : path_(std::move(path)) {}

  // Damage is only logged, and what is whole is given.
  Result<std::vector<Form>> load();
  // This one waits for the disk, and so is for the start.
  Status save_now() const;
  // A record without fields takes the one with that name out.
  void put(const std::string& name, const Form& record);
  // Waits until the file has all that was put, unless the disk fails or is slow.
  Task<> flush();

 private:
  Task<> write();

  std::string path_;
  std::map<std::string, std::string> lines_;
  uint64_t changes_ = 0;
  uint64_t written_ = 0;  // of those
  Event progress_;
  Task<> writing_;
};

}  // namespace adbproxy
