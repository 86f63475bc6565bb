#include "protocol/text_file.h"

#include <algorithm>

#include "protocol/text.h"

namespace adbproxy {
namespace {

constexpr std::string_view kUtf8Mark = "\xef\xbb\xbf";

void append_utf8(std::string& text, char32_t code) {
  int following = code < 0x80 ? 0 : code < 0x800 ? 1 : code < 0x10000 ? 2 : 3;
  unsigned lead = following == 0 ? 0 : 0xff80 >> following;
  text += static_cast<char>(lead | code >> 6 * following);
  while (following-- > 0) text += static_cast<char>(0x80 | (code >> 6 * following & 0x3f));
}

Error error_after(std::string_view text, std::string_view what) {
  return error("{}: {}; save the file as UTF-8", std::ranges::count(text, '\n') + 1, what);
}

Result<std::string> from_utf16(std::string_view bytes, bool big_endian) {
  auto unit = [&](size_t at) -> char32_t {
    if (at + 2 > bytes.size()) return 0xdc00;  // half a unit is as bad as a lone low surrogate
    auto first = static_cast<unsigned char>(bytes[at]);
    auto second = static_cast<unsigned char>(bytes[at + 1]);
    return big_endian ? first << 8 | second : second << 8 | first;
  };
  std::string text;
  for (size_t at = 0; at < bytes.size(); at += 2) {
    char32_t code = unit(at);
    if (code >> 10 == 0x36 && at + 4 <= bytes.size() && unit(at + 2) >> 10 == 0x37) {
      at += 2;
      code = 0x10000 + ((code & 0x3ff) << 10 | (unit(at) & 0x3ff));
    }
    if (code >> 11 == 0x1b) return error_after(text, "broken UTF-16");
    append_utf8(text, code);
  }
  return text;
}

Result<std::string> to_utf8(std::string_view bytes) {
  if (consume(bytes, "\xff\xfe")) return from_utf16(bytes, false);
  if (consume(bytes, "\xfe\xff")) return from_utf16(bytes, true);
  if (size_t nul = bytes.substr(0, 2).find('\0'); nul < 2) return from_utf16(bytes, nul == 0);
  consume(bytes, kUtf8Mark);
  return std::string(bytes);
}

}  // namespace

Result<std::string> decode_text(std::string_view bytes) {
  auto text = to_utf8(bytes);
  if (!text) return text;
  size_t nul = text->find('\0');
  if (nul != npos) return error_after(text->substr(0, nul), "a NUL byte");
  return text;
}

std::vector<Line> content_lines(std::string_view text) {
  std::vector<Line> lines;
  for (size_t number = 1; !text.empty(); number++) {
    std::string_view line = text.substr(0, text.find_first_of("\r\n"));
    text.remove_prefix(line.size());
    consume(text, "\r");
    consume(text, "\n");
    consume(line, kUtf8Mark);  // from files that were joined
    line = trim(line);
    if (!line.empty() && !line.starts_with('#')) lines.push_back({number, line});
  }
  return lines;
}

}  // namespace adbproxy
