#include "protocol/text.h"

#include <openssl/asn1.h>

#include <algorithm>
#include <bit>

#include "protocol/bytes.h"

namespace adbproxy {
namespace {

constexpr std::string_view kUtf8Mark = "\xef\xbb\xbf";
constexpr char32_t kHighSurrogate = 0xd800;
constexpr char32_t kLowSurrogate = 0xdc00;

// Far beyond any real time or size, and still safe as milliseconds on a clock.
constexpr int64_t kMaxAmount = 100'000'000'000'000;

// Each unit's names, and its worth.
using Units = std::initializer_list<std::pair<std::string_view, int64_t>>;

// The sum of numbers with units, rounded up. Only a lone whole number may lack one: 1h30 could be
// 30 minutes or 30 seconds.
std::optional<int64_t> parse_amount(std::string_view typed, Units units) {
  std::string lower = lowercase(trim(typed));
  if (auto plain = parse_number<uint64_t>(lower); plain && *plain < kMaxAmount) return *plain;
  int64_t sum = 0;
  std::string_view text = lower;
  do {
    std::string_view digits = text.substr(0, text.find_first_not_of("0123456789."));
    text.remove_prefix(digits.size());
    std::string_view name = text.substr(0, text.find_first_of("0123456789."));
    text.remove_prefix(name.size());
    auto [whole, decimals] = cut(digits, '.');
    auto number = parse_number<uint32_t>(std::string(whole).append(decimals));
    const auto* unit =
        std::ranges::find_if(units, [&](auto each) { return list_has(each.first, trim(name)); });
    if (!number || unit == units.end()) return std::nullopt;
    int64_t amount = *number * unit->second;
    for (size_t i = 0; i < decimals.size(); i++) amount = (amount + 9) / 10;
    sum += amount;
    if (sum >= kMaxAmount) return std::nullopt;
  } while (!text.empty());
  return sum;
}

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
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string hex;
  for (unsigned char byte : bytes) hex += {kDigits[byte / 16], kDigits[byte % 16]};
  return hex;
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

std::optional<int64_t> parse_seconds(std::string_view text) {
  return parse_amount(text, {{"s,sec,secs,second,seconds", 1},
                             {"m,min,mins,minute,minutes", 60},
                             {"h,hr,hrs,hour,hours", 3600},
                             {"d,day,days", 86400}});
}

std::optional<size_t> parse_size(std::string_view text) {
  return parse_amount(
      text,
      {{"b", 1}, {"k,kb,ki,kib", 1 << 10}, {"m,mb,mi,mib", 1 << 20}, {"g,gb,gi,gib", 1 << 30}});
}

std::string duration_text(int64_t milliseconds) {
  int64_t tenths = std::max<int64_t>(milliseconds, 0) / 100;
  int64_t seconds = tenths / 10;
  if (seconds < 10) return fmt::format("{}.{} s", seconds, tenths % 10);
  if (seconds < 120) return fmt::format("{} s", seconds);
  if (seconds < 7200) return fmt::format("{} min", seconds / 60);
  if (seconds < 172800) return fmt::format("{} h {} min", seconds / 3600, seconds / 60 % 60);
  return fmt::format("{} days", seconds / 86400);
}

Result<std::string> decode_text(std::string_view bytes) {
  auto text = to_utf8(bytes);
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
  for (char c : printable(text))
    out += contains("&<>\"'", {&c, 1}) ? fmt::format("&#{};", int{c}) : std::string(1, c);
  return out;
}

}  // namespace adbproxy
