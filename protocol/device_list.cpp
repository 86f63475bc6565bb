#include "protocol/device_list.h"

#include <algorithm>
#include <array>

#include "protocol/text.h"

namespace adbproxy {
namespace {

constexpr size_t kSerialColumns = 22;
constexpr auto kOnlineStates = std::to_array<std::string_view>(
    {"device", "recovery", "sideload", "rescue", "bootloader", "host"});
constexpr auto kOtherStates = std::to_array<std::string_view>(
    {"offline", "unauthorized", "authorizing", "connecting", "detached", "no permissions"});

// Removes " KEY:VALUE" from the end of `line`, and gives the value.
std::string take_last(std::string_view& line, std::string_view key) {
  size_t at = line.rfind(key);
  if (at == npos) return {};
  std::string value(line.substr(at + key.size()));
  line = line.substr(0, at);
  return value;
}

// The known state that `text` starts with, or nothing.
std::string_view state_at(std::string_view text) {
  for (const auto& states : {kOnlineStates, kOtherStates}) {
    for (std::string_view state : states) {
      std::string_view rest = text;
      if (consume(rest, state) && (rest.empty() || rest.starts_with(' '))) return state;
    }
  }
  return {};
}

// Serials and states can both hold spaces, so look for a state. The padding of short serials says
// where to begin.
size_t serial_width(std::string_view line) {
  for (size_t from : {kSerialColumns, size_t{0}}) {
    for (size_t at = line.find(' ', from); at != npos; at = line.find(' ', at + 1)) {
      if (!state_at(line.substr(at + 1)).empty()) return at;
    }
  }
  return line.find(' ');
}

}  // namespace

bool DeviceInfo::online() const { return std::ranges::count(kOnlineStates, state) > 0; }

bool DeviceInfo::is_socket() const {
  return path.empty() &&
         (contains(serial, ":") || contains(serial, "emulator-") || contains(serial, "._tcp"));
}

std::vector<DeviceInfo> parse_device_list(std::string_view text) {
  std::vector<DeviceInfo> devices;
  for (std::string_view line : split(text, '\n')) {
    auto id = parse_number<uint64_t>(take_last(line, " transport_id:"));
    size_t end = serial_width(line);
    if (!id || end == npos) continue;
    DeviceInfo& info = devices.emplace_back();
    info.id = *id;
    info.serial = trim(line.substr(0, end));
    line.remove_prefix(end + 1);
    info.state = state_at(line).empty() ? "unknown" : state_at(line);
    info.device = take_last(line, " device:");
    info.model = take_last(line, " model:");
    info.product = take_last(line, " product:");
    size_t space = line.rfind(' ');
    if (space != npos &&
        (info.state != "no permissions" || line.substr(space).starts_with(" usb:"))) {
      info.path = line.substr(space + 1);
      line = line.substr(0, space);
    }
    info.state_text = line;
  }
  return devices;
}

}  // namespace adbproxy
