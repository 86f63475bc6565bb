// The port map file: lines of SERIAL PORT.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>

#include "protocol/result.h"

namespace adbproxy {

using PortsBySerial = std::map<std::string, uint16_t>;

// Errors begin with the line's number.
Result<PortsBySerial> parse_port_map(std::string_view bytes);

// Whether the file's `entry` is meant for `serial`, though typed with quotes or a separator, or
// pasted from `adb devices` with its state, or without the blank that it begins with. Those are not
// taken off when the file is read, since a serial may really end in one.
bool is_typed_form(std::string_view entry, std::string_view serial);

// The file with one more entry, as UTF-8. All that was in it stays.
Result<std::string> append_to_port_map(std::string_view bytes, std::string_view serial,
                                       uint16_t port);

}  // namespace adbproxy
