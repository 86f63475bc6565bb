// Tells the user why a job's adb commands wait.
#pragma once

#include <vector>

#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/job/settings.h"

namespace adbproxy {

// Speaks of the devices and their lab for as long as the task lives.
Task<> report_absences(Fleet& fleet, const JobSettings& options, std::vector<DevicePtr> devices);

}  // namespace adbproxy
