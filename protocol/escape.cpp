#include "protocol/escape.h"

#include <fmt/core.h>

#include <array>
#include <bit>

namespace adbproxy {
namespace {

struct Character {
  size_t size = 1;
  char32_t code = 0xfffd;
  bool valid = false;
};

Character first_character(std::string_view text) {
  auto lead = static_cast<unsigned char>(text[0]);
  if (lead < 0x80) return {1, lead, true};
  size_t size = std::countl_one(lead);
  if (size < 2 || size > 4 || size > text.size()) return {};
  char32_t code = lead & (0x7f >> size);
  for (unsigned char byte : text.substr(1, size - 1)) {
    if (byte >> 6 != 2) return {};
    code = code << 6 | (byte & 0x3f);
  }
  constexpr std::array<char32_t, 5> smallest = {0, 0, 0x80, 0x800, 0x10000};
  if (code < smallest[size] || code > 0x10ffff || (code >= 0xd800 && code < 0xe000)) return {};
  return {size, code, true};
}

bool is_visible(const Character& c) {
  bool control = c.code < 0x20 || (c.code >= 0x7f && c.code < 0xa0);
  bool layout = (c.code >= 0x2028 && c.code <= 0x202e) || (c.code >= 0x2066 && c.code <= 0x2069);
  return c.valid && !control && !layout;
}

}  // namespace

std::string printable(std::string_view text) {
  std::string out;
  while (!text.empty()) {
    Character c = first_character(text);
    if (is_visible(c)) {
      out += text.substr(0, c.size);
    } else {
      for (unsigned char byte : text.substr(0, c.size)) out += fmt::format("\\x{:02x}", byte);
    }
    text.remove_prefix(c.size);
  }
  return out;
}

std::string json_string(std::string_view text) {
  std::string out = "\"";
  while (!text.empty()) {
    Character c = first_character(text);
    if (c.code == '"' || c.code == '\\') out += '\\';
    if (is_visible(c) && c.code != '<') {
      out += text.substr(0, c.size);
    } else {
      out += fmt::format("\\u{:04x}", static_cast<unsigned>(c.code));
    }
    text.remove_prefix(c.size);
  }
  return out + '"';
}

std::string html_text(std::string_view text) {
  std::string out;
  for (char c : printable(text)) {
    switch (c) {
      case '&': out += "&amp;"; break;
      case '<': out += "&lt;"; break;
      case '>': out += "&gt;"; break;
      case '"': out += "&quot;"; break;
      case '\'': out += "&#39;"; break;
      default: out += c;
    }
  }
  return out;
}

}  // namespace adbproxy
