// Times and sizes, as people type and read them.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace adbproxy {

// 90s, 30m, 1h30m, 1.5 hours, 1d, or a number of seconds.
std::optional<int64_t> parse_seconds(std::string_view text);

// 256M, 1.5G, 512 KiB or a number of bytes.
std::optional<size_t> parse_size(std::string_view text);

// For people: 0.4 s, 12 s, 5 min, 2 h 5 min.
std::string duration_text(int64_t milliseconds);

}  // namespace adbproxy
