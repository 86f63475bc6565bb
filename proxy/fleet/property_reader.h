// Runs getprop once for each stay of a device, and again only while the device is booting.
#pragma once

#include "proxy/fleet/fleet.h"

namespace adbproxy {

class PropertyReader {
 public:
  // Begins with those that nobody is reading yet.
  void read(const std::vector<DevicePtr>& devices);
  // Whether a device's first attempt has yet to end.
  bool has_pending() const { return !pending_.empty(); }

  // Both hear when an attempt has ended.
  Event progress;
  std::function<void()> on_read = [] {};

 private:
  Task<> follow(DevicePtr device);
  Task<Result<std::string>> getprop(DevicePtr device);

  std::set<DevicePtr> reading_;
  std::set<DevicePtr> pending_;
  KeyedMutex turns_;
  size_t attempts_ = 0;
  TaskSet tasks_;
};

}  // namespace adbproxy
