#include "protocol/text_file.h"

#include <openssl/asn1.h>

#include <bit>

#include "protocol/bytes.h"

namespace adbproxy {
namespace {

constexpr std::string_view kUtf8Mark = "\xef\xbb\xbf";
constexpr char32_t kHighSurrogate = 0xd800;
constexpr char32_t kLowSurrogate = 0xdc00;

Error error_after(std::string_view text, std::string_view what) {
  return error("{}: {}; save the file as UTF-8", std::ranges::count(text, '\n') + 1, what);
}

// A character beyond 16 bits is a high surrogate and then a low one, with ten of its bits in each.
Result<std::string> from_utf16(std::string_view bytes, std::endian order) {
  size_t high = order == std::endian::big ? 0 : 1;
  auto unit = [&](size_t at) -> char32_t {
    if (at + 2 > bytes.size()) return kLowSurrogate;  // half a unit is as bad as a lone one
    return octets(bytes)[at + high] << 8 | octets(bytes)[at + 1 - high];
  };
  std::string text;
  for (size_t at = 0; at < bytes.size(); at += 2) {
    char32_t code = unit(at);
    if ((code & ~0x3ffU) == kHighSurrogate && at + 4 <= bytes.size() &&
        (unit(at + 2) & ~0x3ffU) == kLowSurrogate) {
      at += 2;
      code = 0x10000 + ((code - kHighSurrogate) << 10) + (unit(at) - kLowSurrogate);
    }
    if ((code & ~0x7ffU) == kHighSurrogate) return error_after(text, "broken UTF-16");
    std::string utf8(4, 0);
    text.append(utf8, 0, UTF8_putc(writable_octets(utf8), 4, code));
  }
  return text;
}

// Without a mark, UTF-16 shows in the zero half of its first character, which is ASCII here.
Result<std::string> to_utf8(std::string_view bytes) {
  if (consume(bytes, "\xfe\xff") || bytes.starts_with('\0'))
    return from_utf16(bytes, std::endian::big);
  if (consume(bytes, "\xff\xfe") || bytes.find('\0') == 1)
    return from_utf16(bytes, std::endian::little);
  consume(bytes, kUtf8Mark);
  return std::string(bytes);
}

}  // namespace

Result<std::string> decode_text(std::string_view bytes) {
  auto text = to_utf8(bytes);
  size_t nul = text ? text->find('\0') : npos;
  return nul == npos ? text : error_after(text->substr(0, nul), "a NUL byte");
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
