#include "protocol/selection.h"

#include <algorithm>
#include <array>

#include "protocol/socket_spec.h"
#include "protocol/text.h"

namespace adbproxy {
namespace {

constexpr auto kAwaitedStates = std::to_array<std::string_view>(
    {"device", "recovery", "rescue", "sideload", "bootloader", "any", "disconnect"});

// The host and the port, which may be missing.
std::pair<std::string, std::optional<uint16_t>> host_and_port(std::string_view text) {
  if (auto spec = parse_host_port(text); spec && contains(text, ":"))
    return {spec->name, spec->port};
  return {std::string(text), std::nullopt};
}

bool is_address_of(std::string_view serial, std::string_view target) {
  if (!consume(target, "tcp:")) consume(target, "udp:");
  auto [host, port] = host_and_port(serial);
  auto [wanted_host, wanted_port] = host_and_port(target);
  return host == wanted_host && (!wanted_port || wanted_port == port);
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

bool matches(const DeviceInfo& device, const Selector& selector) {
  switch (selector.by) {
    case Selector::By::id: return device.id == selector.id;
    case Selector::By::serial: return is_named(device, selector.serial);
    case Selector::By::usb: return !device.is_socket();
    case Selector::By::local: return device.is_socket();
    default: return true;
  }
}

Error none_found(const Selector& selector) {
  switch (selector.by) {
    case Selector::By::id: return adb_error("no device with transport id '{}'", selector.id);
    case Selector::By::serial: return adb_error("device '{}' not found", selector.serial);
    case Selector::By::usb: return adb_error("no devices found");
    case Selector::By::local: return adb_error("no emulators found");
    default: return adb_error("no devices/emulators found");
  }
}

Error several_found(const Selector& selector) {
  switch (selector.by) {
    case Selector::By::serial:
      return adb_error("more than one device with serial {}", selector.serial);
    case Selector::By::usb: return adb_error("more than one USB device");
    case Selector::By::local: return adb_error("more than one emulator");
    default: return adb_error("more than one device/emulator");
  }
}

bool Wait::is_over(const DeviceInfo* device) const {
  return std::ranges::any_of(states, [&](const std::string& state) {
    return device == nullptr ? state == "disconnect" : state == "any" || state == device->state;
  });
}

Result<Wait> parse_wait(const Request& request) {
  std::string_view text = request.command;
  consume(text, "wait-for-");
  auto [type, states] = cut(text, '-');
  if (type == text) return adb_error("short wait-for-: {}", text);
  if (type != "usb" && type != "local" && type != "any")
    return adb_error("bad wait-for- transport: {}", text);
  Wait wait{request.selector, {}};
  if (wait.selector.by != Selector::By::id && wait.selector.by != Selector::By::serial) {
    wait.selector.by = Selector::By::any;
    if (type != "any") wait.selector.by = type == "usb" ? Selector::By::usb : Selector::By::local;
  }
  for (bool more = true; more; states = cut(states, '-').second) {
    more = contains(states, "-");
    if (std::ranges::count(kAwaitedStates, wait.states.emplace_back(cut(states, '-').first)) == 0) {
      return adb_error("bad wait-for- state: {}", text);
    }
  }
  return wait;
}

}  // namespace adbproxy
