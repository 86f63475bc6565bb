// Which devices a selector means, and the server's words when that is not exactly one.
#pragma once

#include "protocol/device_list.h"
#include "protocol/request.h"

namespace adbproxy {

bool matches(const DeviceInfo& device, const Selector& selector);
Error none_found(const Selector& selector);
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
