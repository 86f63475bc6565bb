// Every device with its holder, and every waiter, also of the labs behind us.
#pragma once

#include <string>
#include <vector>

#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/fleet/property_reader.h"
#include "proxy/lab/lease/leases.h"
#include "proxy/lab/lease/survey_rows.h"

namespace adbproxy {

struct Survey {
  std::vector<DeviceRow> devices;  // with those that a lab with leases has lost
  std::vector<WaiterRow> waiters;  // one for each job, at however many labs it waits
  std::vector<LabRow> labs;        // each upstream, and after it the labs behind it
  bool is_draining = false;
};

// `leases` may be null. What takes longer than `patience` is left out.
Task<Survey> take_survey(Fleet& fleet, Leases* leases, PropertyReader& reader, Duration patience);
// The lab's end of that.
Task<std::string> survey_reply(Fleet& fleet, Leases& leases, PropertyReader& reader);

}  // namespace adbproxy
