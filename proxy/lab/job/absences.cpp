#include "proxy/lab/job/absences.h"

#include <algorithm>
#include <cstdint>

#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/lab/common/amounts.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/job/job_lease.h"
#include "proxy/lab/link/lab_upstream.h"

namespace adbproxy {
namespace {

// Behind a hub the lab can be away while our link stands, which parks its devices.
Task<> report_lab(Fleet& fleet, const JobSettings& options, std::vector<DeviceKey> keys,
                  std::string_view meanwhile) {
  const LabUpstream& lab = *keys.front().first;
  auto is_parked = [&](const DeviceKey& key) {
    DevicePtr device = lab.devices().with_serial(key.second);
    return device && !device->here();
  };
  auto is_away = [&] { return lab.outage() || std::ranges::any_of(keys, is_parked); };
  for (;;) {
    while (!is_away() || !log::enabled(log::Level::warn)) co_await fleet.changed.wait();
    uint64_t since = now_ms();
    options.inform(fmt::format("the lab {} is away{}{}", lab.lab(), meanwhile,
                               lab.outage() ? ": " + lab.outage()->text : ""));
    while (is_away()) co_await fleet.changed.wait();
    options.inform(
        fmt::format("the lab {} is back after {}", lab.lab(), duration_text(now_ms() - since)));
  }
}

// `adb wait-for-device` would hang in silence.
Task<> report_device(Fleet& fleet, DeviceKey key) {
  const LabUpstream& lab = *key.first;
  auto is_gone = [&] {
    DevicePtr device = lab.devices().with_serial(key.second);
    return !lab.outage() && (!device || device->state == "offline");
  };
  for (;;) {
    while (!is_gone()) co_await fleet.changed.wait();
    uint64_t since = now_ms();
    for (Deadline deadline = after(kReplugTime); is_gone() && !passed(deadline);)
      co_await fleet.changed.wait(deadline);
    if (!is_gone()) continue;
    say_lines(fmt::format("{} has been gone for {}; it stays leased, in case it comes back",
                          fleet.serial_of(key), duration_text(kReplugTime.count())));
    while (is_gone() || lab.outage()) co_await fleet.changed.wait();
    say_lines(
        fmt::format("{} is back after {}", fleet.serial_of(key), duration_text(now_ms() - since)));
  }
}

}  // namespace

Task<> report_absences(Fleet& fleet, const JobSettings& options, std::vector<DevicePtr> devices,
                       std::string_view meanwhile) {
  TaskSet reporting;
  std::vector<DeviceKey> keys;
  for (const DevicePtr& device : devices)
    reporting.add(report_device(fleet, keys.emplace_back(key_of(*device))));
  co_await report_lab(fleet, options, keys, meanwhile);
}

}  // namespace adbproxy
