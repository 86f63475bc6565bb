// Cutting text, and showing it safely.
#pragma once

#include <charconv>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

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

// All of `text` as a number that fits T.
template <class T>
std::optional<T> parse_number(std::string_view text, int base = 10) {
  T value{};
  const char* end = text.data() + text.size();
  auto parsed = std::from_chars(text.data(), end, value, base);
  if (parsed.ec != std::errc{} || parsed.ptr != end) return std::nullopt;
  return value;
}

struct Character {
  std::string_view bytes;
  uint32_t code;
  bool is_visible;
};
// Takes one off the front of `text`. A byte that begins no valid UTF-8 is taken alone, as U+FFFD.
Character take_character(std::string_view& text);

// Shows invalid UTF-8, control characters and direction overrides as \xNN.
std::string printable(std::string_view text);

}  // namespace adbproxy
