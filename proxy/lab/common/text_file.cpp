#include "proxy/lab/common/text_file.h"

#include <iconv.h>

#include <algorithm>
#include <optional>

#include "protocol/text.h"

namespace adbproxy {
namespace {

constexpr std::string_view kUtf8Mark = "\xef\xbb\xbf";

Error error_after(std::string_view text, std::string_view what) {
  return error("{}: {}; save the file as UTF-8", std::ranges::count(text, '\n') + 1, what);
}

Result<std::string> from_utf16(std::string bytes) {
  iconv_t converter = iconv_open("UTF-8", "UTF-16");
  if (reinterpret_cast<intptr_t>(converter) == -1)
    return error_after({}, "this system cannot read UTF-16");
  std::string text(2 * bytes.size(), 0);
  char* input = bytes.data();
  char* output = text.data();
  size_t unread = bytes.size();
  size_t room = text.size();
  iconv(converter, &input, &unread, &output, &room);
  iconv_close(converter);
  text.resize(text.size() - room);
  if (unread > 0) return error_after(text, "broken UTF-16");
  return text;
}

}  // namespace

Result<std::string> decode_text(std::string_view bytes) {
  while (bytes.starts_with(kUtf8Mark)) bytes.remove_prefix(kUtf8Mark.size());
  bool is_utf16 = bytes.starts_with("\xff\xfe") || bytes.starts_with("\xfe\xff");
  auto text = is_utf16 ? from_utf16(std::string(bytes)) : std::string(bytes);
  size_t nul = text ? text->find('\0') : npos;
  return nul == npos ? text : error_after(text->substr(0, nul), "a NUL byte");
}

std::vector<Line> content_lines(std::string_view text) {
  std::vector<Line> lines;
  for (size_t number = 1; !text.empty(); number++) {
    auto is_break = [](char each) { return each == '\r' || each == '\n'; };
    std::string_view line(text.begin(), std::ranges::find_if(text, is_break));
    text.remove_prefix(line.size());
    consume(text, "\r");
    consume(text, "\n");
    consume(line, kUtf8Mark);  // from files that were joined
    line = trim(line);
    if (!line.empty() && !line.starts_with('#')) lines.push_back({number, line});
  }
  return lines;
}

std::string from_hex_escapes(std::string_view text, std::string_view mark) {
  std::string plain;
  while (!text.empty()) {
    bool is_marked = text.starts_with(mark) && text.size() >= mark.size() + 2;
    auto byte = is_marked ? parse_number<uint8_t>(text.substr(mark.size(), 2), 16) : std::nullopt;
    plain += byte ? static_cast<char>(*byte) : text[0];
    text.remove_prefix(byte ? mark.size() + 2 : 1);
  }
  return plain;
}

}  // namespace adbproxy
