// Every device with its holder, and every waiter, also of the labs behind us.
#pragma once

#include <string>
#include <vector>

#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/fleet/property_reader.h"
#include "proxy/lab/lease/leases.h"

namespace adbproxy {

// Each is a form, which is also how a lab sends it. Times are in wall_ms().
struct Survey {
  // serial, lab, state, model, android, sdk, abi, usb (as adb lists it: usb:1-4.2), status, holder
  // or problem with since, lease, expires, last_user with last_used, labels and same_as (both
  // between commas), comment, phone (one word for all the serials of a phone)
  //
  // The status is free, booting, leased, resetting, set aside, out of service, not answering,
  // reserved (for a waiter) or checking (before a grant).
  std::vector<Form> devices;
  // Those that a lab with leases has lost: serial, lab, status (missing), since, usb, model,
  // labels, comment
  std::vector<Form> missing;
  // lab, holder, want, n, since
  std::vector<Form> waiters;
  // The labs that are up, but did not send their survey in time. Their rows are only what we know.
  std::vector<std::string> silent_labs;
};

// `leases` may be null. What takes longer than `patience` is left out.
Task<Survey> take_survey(Fleet& fleet, Leases* leases, PropertyReader& reader, Duration patience);
// The lab's end of that.
Task<std::string> survey_reply(Fleet& fleet, Leases& leases, PropertyReader& reader);

}  // namespace adbproxy
