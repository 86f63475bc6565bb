#include "proxy/lab/fleet/list_answers.h"

#include <algorithm>
#include <string_view>

#include "protocol/frame.h"
#include "protocol/text.h"

namespace adbproxy {
namespace {

using By = Selector::By;

constexpr auto kAwaitedStates = "device,recovery,rescue,sideload,bootloader,any,disconnect";

// How much a line tells. The bare one is for a long list that would not fit a frame.
enum class Detail { brief, bare, full };

std::string line_of(const DeviceInfo& info, Detail detail) {
  if (detail == Detail::brief) return info.serial + '\t' + info.state_text + '\n';
  auto field = [](const char* key, const std::string& text) {
    return text.empty() ? "" : key + text;
  };
  if (detail == Detail::bare)
    return fmt::format("{} {} transport_id:{}\n", info.serial, info.state, info.id);
  return fmt::format("{:{}} {}{}{}{}{} transport_id:{}\n", info.serial, kSerialColumns,
                     info.state_text, field(" ", info.path), field(" product:", info.product),
                     field(" model:", info.model), field(" device:", info.device), info.id);
}

}  // namespace

Result<std::string> format_device_list(const std::vector<const DeviceInfo*>& devices,
                                       bool is_long) {
  for (Detail detail :
       is_long ? std::vector{Detail::full, Detail::bare} : std::vector{Detail::brief}) {
    std::string text;
    for (const DeviceInfo* info : devices) text += line_of(*info, detail);
    if (text.size() <= kMaxFrameText) return text;
  }
  return error("the list of {} devices is over adb's limit of {} bytes; use fewer labs here",
               devices.size(), kMaxFrameText);
}

Error several_found(const Selector& selector) {
  switch (selector.by) {
    case By::serial: return adb_error("more than one device with serial {}", selector.serial);
    case By::usb: return adb_error("more than one USB device");
    case By::local: return adb_error("more than one emulator");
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
  if (wait.selector.by != By::id && wait.selector.by != By::serial) {
    wait.selector.by = By::any;
    if (type != "any") wait.selector.by = type == "usb" ? By::usb : By::local;
  }
  // An empty state between or after dashes is refused too, as adb does, so split() will not do.
  for (bool more = true; more; states = cut(states, '-').second) {
    more = contains(states, "-");
    wait.states.emplace_back(cut(states, '-').first);
    if (!list_has(kAwaitedStates, wait.states.back()))
      return adb_error("bad wait-for- state: {}", text);
  }
  return wait;
}

}  // namespace adbproxy
