// Runs getprop once for each stay of a device, again while the device is booting, and on demand.
#pragma once

#include <functional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/devices.h"

namespace adbproxy {

class PropertyReader {
 public:
  explicit PropertyReader(DeviceAccess& access) : access_(access) {}

  // Begins with those that nobody is reading yet.
  void read(const std::vector<DevicePtr>& devices);

  // Its image never says that it has booted, so one answer is enough.
  void await_no_boot(const DevicePtr& device) { flagless_.insert(device); }

  // Fails unless the device answers within `time` of its turn.
  Task<Status> read_now(DevicePtr device, Duration time);

  // Whether a device's first attempt has yet to end.
  bool has_pending() const { return !pending_.empty(); }

  // Both hear when an attempt has ended.
  Event progress;
  void on_read(std::function<void()> action) { on_read_ = std::move(action); }

 private:
  static constexpr size_t kMaxProperties = 256 << 10;
  // The kernel's boot id comes last, as if it were a property.
  static constexpr auto kCommand =
      R"(shell:getprop; echo "[boot_id]: [$(cat /proc/sys/kernel/random/boot_id)]")";

  Task<Result<std::string>> getprop(DevicePtr device);
  bool is_known(const DevicePtr& device) const;
  Task<> follow(DevicePtr device);

  DeviceAccess& access_;
  std::function<void()> on_read_ = [] {};
  std::set<DevicePtr> reading_;
  std::set<DevicePtr> pending_;
  std::set<DevicePtr> flagless_;
  static constexpr size_t kReadsAtOnce = 32;  // each takes one of the server's files
  KeyedMutex turns_{kReadsAtOnce};
  TaskSet tasks_;
};

}  // namespace adbproxy
