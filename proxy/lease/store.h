// The --leases file. It is written off the loop, one version at a time.
#pragma once

#include "protocol/lease.h"
#include "proxy/loop/sync.h"

namespace adbproxy {

class LeaseStore {
 public:
  // With an empty `path` nothing is kept.
  LeaseStore(std::string path, std::function<LeaseFile()> content)
      : path_(std::move(path)), content_(std::move(content)) {}

  // Damage is only logged, and what is whole is given.
  Result<std::vector<Form>> load();
  // This one waits for the disk, and so is for the start.
  Status save_now() const;
  void save();
  // Waits until all that was to be saved is on the disk.
  Task<> flush(Deadline deadline);

 private:
  Task<> write();

  std::string path_;
  std::function<LeaseFile()> content_;
  bool is_stale_ = false;
  Event written_;
  Task<> writing_;
};

}  // namespace adbproxy
