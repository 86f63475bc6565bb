// The device list that `host:devices-l` and `host:track-devices-l` give.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace adbproxy {

struct DeviceInfo {
  uint64_t id = 0;
  std::string serial;
  std::string state;  // one of a fixed set of words
  std::string product;
  std::string model;
  std::string device;

  // Whether the server will open services on it.
  bool online() const;
};

// Skips lines that name no transport id.
std::vector<DeviceInfo> parse_device_list(std::string_view text);

}  // namespace adbproxy
