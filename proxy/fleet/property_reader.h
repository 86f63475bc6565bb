// Runs getprop once for each stay of a device, again while the device is booting, and on demand.
#pragma once

#include "proxy/fleet/fleet.h"

namespace adbproxy {

class PropertyReader {
 public:
  // Begins with those that nobody is reading yet.
  void read(const std::vector<DevicePtr>& devices) {
    for (const DevicePtr& device : devices) {
      bool known = device->properties && !device->properties->is_booting();
      if (known || device->state != "device" || !reading_.insert(device).second) continue;
      pending_.insert(device);
      tasks_.add(follow(device));
    }
  }

  // Fails unless the device answers within `time` of its turn.
  Task<Status> read_now(DevicePtr device, Duration time) {
    auto turn = co_await turns_.take("getprop");
    Task<Result<std::string>> asking = getprop(device);
    if (bool answered = co_await FirstOf(after(time), asking); !answered)
      co_return error("it does not answer in {} s", time / 1s);
    auto output = asking.result();
    if (!output) co_return output.error();
    auto properties = std::make_shared<Properties>(*output);
    if (properties->get("boot_id").empty() && device->properties &&
        !device->properties->get("boot_id").empty())
      co_return error("its shell has stopped working");
    device->properties = properties;
    co_return Status{};
  }

  // Whether a device's first attempt has yet to end.
  bool has_pending() const { return !pending_.empty(); }

  // Both hear when an attempt has ended.
  Event progress;
  std::function<void()> on_read = [] {};

 private:
  static constexpr size_t kMaxProperties = 256 << 10;
  // The kernel's boot id comes last, as if it were a property.
  static constexpr auto kCommand =
      R"(shell:getprop; echo "[boot_id]: [$(cat /proc/sys/kernel/random/boot_id)]")";

  static Task<Result<std::string>> getprop(DevicePtr device) {
    auto call = co_await send_to_device(device, kCommand, kDeviceTime);
    if (!call) co_return call.error();
    // A device that refuses has no shell, and so no properties.
    if (auto status = co_await call->read_status(Deadline::never); !status) {
      co_return status.error().is_answer() && device->here() ? Result<std::string>()
                                                             : status.error();
    }
    BufferedStream& shell = call->peer();
    while (!shell.ended && shell.unread.size() < kMaxProperties) {
      if (auto filled = co_await shell.fill(Deadline::never); !filled && !shell.ended)
        co_return filled.error();
    }
    // An output that was cut short by the device's end would pass for a device with few properties.
    if (!contains(shell.unread, "[boot_id]")) co_await sleep_for(200ms);
    if (!device->here()) co_return error("it went while it answered");
    co_return std::move(shell.unread);
  }

  Task<> follow(DevicePtr device) {
    for (Duration pause = 500ms; device->here(); pause = std::min<Duration>(pause * 2, 4s)) {
      Status answered = co_await read_now(device, kServerTime);
      pending_.erase(device);
      progress.notify();
      on_read();
      if (answered && !device->properties->is_booting()) break;
      co_await sleep_for(pause);
    }
    pending_.erase(device);
    reading_.erase(device);
  }

  std::set<DevicePtr> reading_;
  std::set<DevicePtr> pending_;
  static constexpr size_t kReadsAtOnce = 32;  // each takes one of the server's files
  KeyedMutex turns_{kReadsAtOnce};
  TaskSet tasks_;
};

}  // namespace adbproxy
