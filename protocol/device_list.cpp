#include "protocol/device_list.h"

#include <algorithm>
#include <array>

#include "protocol/socket_spec.h"
#include "protocol/text.h"

namespace adbproxy {
namespace {

using By = Selector::By;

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

// A blank at the end of a short serial cannot be told from its padding. All others are its own.
std::string_view without_padding(std::string_view column) {
  if (column.size() > kSerialColumns) return column;
  return column.substr(0, column.find_last_not_of(' ') + 1);
}

// A target without a port means any port of that host.
bool is_address_of(std::string_view serial, std::string_view target) {
  if (!consume(target, "tcp:")) consume(target, "udp:");
  auto own = parse_host_port(serial);
  auto wanted = parse_host_port(target);
  if (!own || !contains(serial, ":")) return serial == target;
  if (!wanted || !contains(target, ":")) return own->name == target;
  return own->name == wanted->name && own->port == wanted->port;
}

bool is_named(const DeviceInfo& device, std::string_view target) {
  if (target == device.path) return true;
  if (device.has_serial() &&
      (target == device.serial || (device.is_socket() && is_address_of(device.serial, target))))
    return true;
  auto [key, value] = cut(target, ':');
  return !value.empty() &&
         ((key == "product" && value == device.product) ||
          (key == "model" && value == device.model) || (key == "device" && value == device.device));
}

}  // namespace

std::string_view state_at(std::string_view text) {
  for (const auto& states : {kOnlineStates, kOtherStates}) {
    for (std::string_view state : states) {
      std::string_view rest = text;
      if (consume(rest, state) && (rest.empty() || rest.starts_with(' '))) return state;
    }
  }
  return {};
}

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
    info.serial = without_padding(line.substr(0, end));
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

bool matches(const DeviceInfo& device, const Selector& selector) {
  switch (selector.by) {
    case By::id: return device.id == selector.id;
    case By::serial: return is_named(device, selector.serial);
    case By::usb: return !device.is_socket();
    case By::local: return device.is_socket();
    default: return true;
  }
}

Error none_found(const Selector& selector) {
  Error none = adb_error("no devices/emulators found").as(Error::Kind::not_found);
  if (selector.by == By::id)
    none.text = fmt::format("no device with transport id '{}'", selector.id);
  if (selector.by == By::serial) none.text = fmt::format("device '{}' not found", selector.serial);
  if (selector.by == By::usb) none.text = "no devices found";
  if (selector.by == By::local) none.text = "no emulators found";
  return none;
}

std::optional<uint16_t> console_port_of(std::string_view serial) {
  return consume(serial, "emulator-") ? parse_number<uint16_t>(serial) : std::nullopt;
}

}  // namespace adbproxy
