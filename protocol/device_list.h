// The device list that `host:devices-l` and `host:track-devices-l` give, which of its devices a
// selector means, and the server's words when that is not exactly one.
#pragma once

#include <cstdint>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/request.h"
#include "protocol/result.h"

namespace adbproxy {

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
  bool has_serial() const { return !serial.empty() && serial != "(no serial number)"; }
  // Whether it is an emulator or on a network. The list does not say, so this goes by its looks.
  bool is_socket() const;
};

// The known state that `text` starts with, or nothing.
std::string_view state_at(std::string_view text);

// Skips lines that name no transport id.
std::vector<DeviceInfo> parse_device_list(std::string_view text);

// The text of one frame. A long list that would not fit leaves out its optional fields.
Result<std::string> format_device_list(const std::vector<const DeviceInfo*>& devices, bool is_long);

// A hub tells a link which devices are behind a lab that is down, in lines without a transport id.
std::string away_line(std::string_view serial);
std::set<std::string> parse_away_lines(std::string_view text);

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
