#include "protocol/text.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <locale>
#include <span>

namespace adbproxy {

bool consume(std::string_view& text, std::string_view prefix) {
  if (!text.starts_with(prefix)) return false;
  text.remove_prefix(prefix.size());
  return true;
}

std::pair<std::string_view, std::string_view> cut(std::string_view text, char separator) {
  size_t at = text.find(separator);
  if (at == npos) return {text, {}};
  return {text.substr(0, at), text.substr(at + 1)};
}

std::vector<std::string_view> split(std::string_view text, char separator) {
  return split_at_any(text, {&separator, 1});
}

std::vector<std::string_view> split_at_any(std::string_view text, std::string_view separators) {
  std::vector<std::string_view> pieces;
  for (size_t at = 0, end = 0; at < text.size(); at = end + 1) {
    // For one separator, find() is many times faster.
    end =
        separators.size() == 1 ? text.find(separators[0], at) : text.find_first_of(separators, at);
    end = std::min(end, text.size());
    if (end > at) pieces.push_back(text.substr(at, end - at));
  }
  return pieces;
}

std::string_view trim(std::string_view text) {
  constexpr std::string_view blanks = " \t\r\n";
  size_t first = text.find_first_not_of(blanks);
  if (first == npos) return {};
  return text.substr(first, text.find_last_not_of(blanks) - first + 1);
}

std::string lowercase(std::string_view text) {
  std::string lower(text);
  for (char& c : lower) c = c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
  return lower;
}

std::string to_hex(std::string_view bytes) {
  std::span octets(reinterpret_cast<const uint8_t*>(bytes.data()), bytes.size());
  return fmt::format("{:02x}", fmt::join(octets, ""));
}

bool list_has(std::string_view comma_separated, std::string_view item) {
  return any_item(comma_separated, [&](std::string_view each) { return each == item; });
}

std::vector<std::string_view> list_items(std::string_view comma_separated) {
  std::vector<std::string_view> items;
  any_item(comma_separated, [&](std::string_view item) {
    items.push_back(item);
    return false;
  });
  return items;
}

void append_item(std::string& list, std::string_view separator, std::string_view item) {
  list.append(list.empty() ? "" : separator).append(item);
}

Character take_character(std::string_view& text) {
  using Utf8 = std::codecvt<char32_t, char8_t, std::mbstate_t>;
  static const Utf8& utf8 = std::use_facet<Utf8>(std::locale::classic());
  const auto* start = reinterpret_cast<const char8_t*>(text.data());
  const char8_t* end = start;
  char32_t code = 0;
  char32_t* written = nullptr;
  std::mbstate_t state{};
  utf8.in(state, start, start + text.size(), end, &code, &code + 1, written);
  bool valid = end != start && (code < 0xd800 || code >= 0xe000);
  bool control = code < 0x20 || (code >= 0x7f && code < 0xa0);
  // Line separators, and the overrides that make a terminal show text in another order.
  bool layout = (code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);
  Character taken{text.substr(0, valid ? end - start : 1), valid ? code : 0xfffdU,
                  valid && !control && !layout};
  text.remove_prefix(taken.bytes.size());
  return taken;
}

std::string printable(std::string_view text) {
  std::string out;
  while (!text.empty()) {
    Character c = take_character(text);
    for (char byte : c.bytes)
      out += c.is_visible ? std::string(1, byte) : "\\x" + to_hex({&byte, 1});
  }
  return out;
}

}  // namespace adbproxy
