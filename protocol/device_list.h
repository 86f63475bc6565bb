// The device list that `host:devices-l` and `host:track-devices-l` give, which of its devices a
// selector means, and the server's words when there is none.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/request.h"
#include "protocol/result.h"

namespace adbproxy {

// The long list pads serials to this width.
constexpr size_t kSerialColumns = 22;

// One line of the long list.
struct DeviceInfo {
  uint64_t id = 0;
  std::string serial;
  std::string state;  // one of a fixed set of words
  std::string product;
  std::string model;
  std::string device;
  std::string state_text{};  // as listed, which can be a sentence
  std::string path{};        // on the USB bus

  // Whether the server will open services on it.
  bool online() const;
  // adb's two USB back ends have different words for a missing serial.
  bool has_serial() const {
    return !serial.empty() && serial != "(no serial number)" && serial != "<unknown>";
  }
  // Whether it is an emulator or on a network. The list does not say, so this goes by its looks.
  bool is_socket() const;
};

// The known state that `text` starts with, or nothing.
std::string_view state_at(std::string_view text);

// Skips lines that name no transport id.
std::vector<DeviceInfo> parse_device_list(std::string_view text);

bool matches(const DeviceInfo& device, const Selector& selector);
Error none_found(const Selector& selector);

// The N of `emulator-N`, which is its console's port on its host's loopback.
std::optional<uint16_t> console_port_of(std::string_view serial);

}  // namespace adbproxy
