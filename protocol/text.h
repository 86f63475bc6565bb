// Text for and from people: as they type it, as their editors save it, and as it is safe to show.
#pragma once

#include <charconv>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/result.h"

namespace adbproxy {

constexpr size_t npos = std::string_view::npos;

// Removes `prefix` from `text` if it is there.
bool consume(std::string_view& text, std::string_view prefix);

// What stands before and after the first `separator`; without one, all of `text` and nothing.
std::pair<std::string_view, std::string_view> cut(std::string_view text, char separator);

// The non-empty pieces between separators.
std::vector<std::string_view> split(std::string_view text, char separator);

// The non-empty pieces between any of `separators`.
std::vector<std::string_view> split_at_any(std::string_view text, std::string_view separators);

std::string_view trim(std::string_view text);
std::string lowercase(std::string_view text);
std::string to_hex(std::string_view bytes);
// Turns each `mark` that two hex digits follow into their byte. Any other stands for itself.
std::string from_hex_escapes(std::string_view text, std::string_view mark);
inline bool contains(std::string_view text, std::string_view part) {
  return text.find(part) != npos;
}

// Whether `test` holds for an item between commas. Items are trimmed, and empty ones do not count.
bool any_item(std::string_view list, auto test) {
  for (; !list.empty(); list = cut(list, ',').second) {
    if (auto item = trim(cut(list, ',').first); !item.empty() && test(item)) return true;
  }
  return false;
}
bool list_has(std::string_view comma_separated, std::string_view item);
std::vector<std::string_view> list_items(std::string_view comma_separated);

// Puts `separator` first, unless `list` is empty.
void append_item(std::string& list, std::string_view separator, std::string_view item);

// 90s, 30m, 1h30m, 1.5 hours, 1d, or a number of seconds.
std::optional<int64_t> parse_seconds(std::string_view text);
// 256M, 1.5G, 512 KiB or a number of bytes.
std::optional<size_t> parse_size(std::string_view text);
// For people: 0.4 s, 12 s, 5 min, 2 h 5 min.
std::string duration_text(int64_t milliseconds);

// All of `text` as a number that fits T.
template <class T>
std::optional<T> parse_number(std::string_view text, int base = 10) {
  T value{};
  const char* end = text.data() + text.size();
  auto parsed = std::from_chars(text.data(), end, value, base);
  if (parsed.ec != std::errc{} || parsed.ptr != end) return std::nullopt;
  return value;
}

// UTF-8 or UTF-16, with or without a byte-order mark, to UTF-8. Errors begin with a line number.
Result<std::string> decode_text(std::string_view bytes);

struct Line {
  size_t number;
  std::string_view text;  // trimmed
};

// The lines that are neither blank nor # comments. They may end in LF, CRLF or CR.
std::vector<Line> content_lines(std::string_view text);

// The rest keep text from clients and devices text, wherever it is shown. They give valid UTF-8.

// Shows invalid UTF-8, control characters and direction overrides as \xNN.
std::string printable(std::string_view text);

// A quoted JSON string. Invalid UTF-8 becomes U+FFFD.
std::string json_string(std::string_view text);

// Printable text that is safe in an HTML element or a quoted attribute.
std::string html_text(std::string_view text);

}  // namespace adbproxy
