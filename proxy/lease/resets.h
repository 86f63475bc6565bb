// Keeps a device from everyone after its lease, until the --reset program has passed.
#pragma once

#include "proxy/fleet/fleet.h"

namespace adbproxy {

class Resets {
 public:
  // `changed` is called after each change to the holds.
  Resets(Fleet& fleet, std::string program, std::function<void()> changed)
      : fleet_(fleet), program_(std::move(program)), changed_(std::move(changed)) {}

  bool enabled() const { return !program_.empty(); }
  // Holds the device. The caller announces that change.
  void start(const DeviceKey& key);

 private:
  Task<> reset(DeviceKey key);
  Task<Status> attempt(DeviceKey key);

  Fleet& fleet_;
  std::string program_;
  std::function<void()> changed_;
  TaskSet tasks_;
};

}  // namespace adbproxy
