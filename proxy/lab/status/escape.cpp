#include "proxy/lab/status/escape.h"

#include <fmt/format.h>

#include "protocol/text.h"

namespace adbproxy {

std::string json_string(std::string_view text) {
  std::string out = "\"";
  while (!text.empty()) {
    Character c = take_character(text);
    if (c.code == '"' || c.code == '\\') out += '\\';
    // Without its <, no text can end the script element that it stands in.
    out += c.is_visible && c.code != '<' ? std::string(c.bytes) : fmt::format("\\u{:04x}", c.code);
  }
  return out + '"';
}

std::string html_text(std::string_view text) {
  std::string out;
  for (char c : printable(text))
    out += contains("&<>\"'", {&c, 1}) ? fmt::format("&#{};", int{c}) : std::string(1, c);
  return out;
}

}  // namespace adbproxy
