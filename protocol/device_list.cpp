#include "protocol/device_list.h"

#include <algorithm>
#include <array>

#include "protocol/frame.h"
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

std::string long_line(const DeviceInfo& info) {
  std::string line = fmt::format("{:{}} {}", info.serial, kSerialColumns, info.state_text);
  auto add = [&](std::string_view key, const std::string& value) {
    if (!value.empty()) line.append(key).append(value);
  };
  add(" ", info.path);
  add(" product:", info.product);
  add(" model:", info.model);
  add(" device:", info.device);
  return fmt::format("{} transport_id:{}\n", line, info.id);
}

std::string bare_line(const DeviceInfo& info) {
  return fmt::format("{} {} transport_id:{}\n", info.serial, info.state, info.id);
}

std::string short_line(const DeviceInfo& info) {
  return info.serial + '\t' + info.state_text + '\n';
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

Result<std::string> format_device_list(const std::vector<const DeviceInfo*>& devices,
                                       bool is_long) {
  auto lines = [&](auto line_of) {
    std::string text;
    for (const DeviceInfo* info : devices) text += line_of(*info);
    return text;
  };
  std::string text = is_long ? lines(long_line) : lines(short_line);
  if (is_long && text.size() > kMaxFrameText) text = lines(bare_line);
  if (text.size() <= kMaxFrameText) return text;
  return error("the list of {} devices is over adb's limit of {} bytes; use fewer labs here",
               devices.size(), kMaxFrameText);
}

std::string away_line(std::string_view serial) { return fmt::format("{}\taway\n", serial); }

std::set<std::string> parse_away_lines(std::string_view text) {
  std::set<std::string> serials;
  for (std::string_view line : split(text, '\n')) {
    if (line.ends_with("\taway")) serials.emplace(line.substr(0, line.rfind('\t')));
  }
  return serials;
}

}  // namespace adbproxy
