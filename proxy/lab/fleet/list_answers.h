// The adb server's answers about its whole list of devices, for where that list is ours.
#pragma once

#include <string>
#include <vector>

#include "protocol/device_list.h"
#include "protocol/request.h"
#include "protocol/result.h"

namespace adbproxy {

// The text of one frame. A long list that would not fit leaves out its optional fields.
Result<std::string> format_device_list(const std::vector<const DeviceInfo*>& devices, bool is_long);

Error several_found(const Selector& selector);

// wait-for-{usb|local|any}-STATE[-STATE...]
struct Wait {
  Selector selector;
  std::vector<std::string> states;

  // `device` is the online one that the selector means, or null.
  bool is_over(const DeviceInfo* device) const;
};

// For a request that waits().
Result<Wait> parse_wait(const Request& request);

}  // namespace adbproxy
