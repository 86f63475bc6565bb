#include "protocol/escape.h"

#include <openssl/asn1.h>

#include "protocol/bytes.h"

namespace adbproxy {
namespace {

struct Character {
  std::string_view bytes;
  unsigned long code;
  bool is_visible;
};

// A byte that begins no valid UTF-8 is taken alone, as U+FFFD.
Character take_character(std::string_view& text) {
  unsigned long code = 0;
  int size = UTF8_getc(octets(text), std::min<size_t>(text.size(), 4), &code);
  bool valid = size > 0 && code <= 0x10ffff && (code < 0xd800 || code >= 0xe000);
  bool control = code < 0x20 || (code >= 0x7f && code < 0xa0);
  // Line separators, and the overrides that make a terminal show text in another order.
  bool layout = (code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);
  Character taken{text.substr(0, valid ? size : 1), valid ? code : 0xfffd,
                  valid && !control && !layout};
  text.remove_prefix(taken.bytes.size());
  return taken;
}

}  // namespace

std::string printable(std::string_view text) {
  std::string out;
  while (!text.empty()) {
    Character c = take_character(text);
    for (char byte : c.bytes)
      out += c.is_visible ? std::string(1, byte) : "\\x" + to_hex({&byte, 1});
  }
  return out;
}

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
