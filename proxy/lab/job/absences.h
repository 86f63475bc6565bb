// Tells the user why a job's adb commands wait.
#pragma once

#include <string_view>
#include <vector>

#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/job/settings.h"

namespace adbproxy {

// Speaks of the devices and their lab for as long as the task lives. `meanwhile` is a literal,
// which follows the news that the lab is away.
Task<> report_absences(Fleet& fleet, const JobSettings& options, std::vector<DevicePtr> devices,
                       std::string_view meanwhile = ", and adb commands wait for it");

}  // namespace adbproxy
