// Tells the user why a job's adb commands wait.
#pragma once

#include <vector>

#include "proxy/fleet/fleet.h"
#include "proxy/job/settings.h"
#include "proxy/loop/task.h"
#include "proxy/upstream/devices.h"

namespace adbproxy {

// Speaks of the devices and their lab for as long as the task lives.
Task<> report_absences(Fleet& fleet, const JobSettings& options, std::vector<DevicePtr> devices);

}  // namespace adbproxy
