#include "proxy/lab/lease/labels.h"

#include <algorithm>
#include <cctype>
#include <utility>

#include "proxy/lab/common/text_file.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxLabelText = 500;  // of one device's names, and of its comment
constexpr std::string_view kDigits = "0123456789";

bool has_only(std::string_view word, std::string_view letters) {
  return word.find_first_not_of(std::string(letters).append(kDigits)) == npos;
}

// A second serial on a line must not pass for a label of the first.
bool looks_like_serial(std::string_view word) {
  return word.starts_with("emulator-") || contains(word, ":") ||
         (word.size() >= 8 && word.find_first_of(kDigits) != npos &&
          (has_only(word, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") || has_only(word, "abcdef")));
}

Result<std::string> parse_label(std::string_view word) {
  std::string label = lowercase(word);
  if (list_has("device,offline,unauthorized", label))
    return error("'{}' is a state from `adb devices`; write only the serial and its labels", word);
  if (looks_like_serial(word))
    return error("'{}' looks like a serial; begin a line with each, and write labels in lower case",
                 word);
  if (std::isalnum(static_cast<unsigned char>(label.front())) == 0 ||
      !has_only(label, "abcdefghijklmnopqrstuvwxyz-_.")) {
    return error(
        "'{}' is no label: use a-z, 0-9 and -_., put a # before a comment, and quotes around a "
        "serial with blanks",
        word);
  }
  return label;
}

// A device that stays in service by a slip of spelling is the costliest mistake in this file.
bool means_out_of_service(std::string words) {
  std::erase_if(words, [](char each) { return each == '-' || each == '_' || each == '.'; });
  return contains(words, ",outof") || contains(words, ",out,of") || contains(words, "ofservice");
}

// The serial that begins `entry`, and the rest.
std::pair<std::string_view, std::string_view> cut_serial(std::string_view entry,
                                                         const std::set<std::string>& spaced) {
  constexpr std::string_view kGaps = " \t,";
  if (entry.starts_with('"') || entry.starts_with('\'')) {
    if (size_t end = entry.find(entry.front(), 1); end != npos)
      return {entry.substr(1, end - 1), entry.substr(end + 1)};
  }
  size_t end = std::min(entry.find_first_of(kGaps), entry.size());
  for (const std::string& serial : spaced) {
    std::string_view rest = entry;
    if (!consume(rest, serial)) continue;
    consume(rest, ":");
    if (rest.empty() || rest.find_first_of(kGaps) == 0) end = entry.size() - rest.size();
  }
  std::string_view serial = entry.substr(0, end);
  if (serial.ends_with(':')) serial.remove_suffix(1);
  return {serial, entry.substr(end)};
}

Status add_line(LabelsBySerial& all, std::string_view line, const std::set<std::string>& spaced) {
  auto [entry, comment] = cut(line, '#');
  auto [serial, words] = cut_serial(entry, spaced);
  bool is_plain = std::ranges::all_of(serial, [](char each) { return each >= ' ' && each < 0x7f; });
  if (serial.empty() || !is_plain || (words.empty() && entry != line))
    return error("expected SERIAL LABEL... # COMMENT, with plain spaces between");
  Labels labels{{}, std::string(trim(comment))};
  for (std::string_view word : split_at_any(words, " \t,")) {
    auto label = parse_label(word);
    if (!label) return label.error();
    append_item(labels.names, ",", *label);
  }
  if (!labels.is_out_of_service() &&
      means_out_of_service(fmt::format(",{},{}", lowercase(serial), labels.names)))
    return error("write {} just so, after the serial", kOutOfService);
  if (labels.names.size() > kMaxLabelText) return error("too many labels");
  Labels& so_far = all[from_hex_escapes(serial, "\\x")];
  Labels sum = so_far;
  sum.add(labels);
  if (sum.names.size() > kMaxLabelText)
    return error("the labels of {} are over {} bytes long", serial, kMaxLabelText);
  so_far = std::move(sum);
  return {};
}

// A * stops the whole lab only if the line seems to ask for that.
void add_suspects(LabelsBySerial& suspects, const Line& line, const std::set<std::string>& spaced) {
  Labels labels{std::string(kOutOfService),
                fmt::format("until line {} of the labels is mended", line.number)};
  auto add = [&](std::string_view word) {
    if (word.ends_with(':')) word.remove_suffix(1);
    if (!word.empty() && word != kEveryDevice)
      suspects.try_emplace(from_hex_escapes(word, "\\x"), labels);
  };
  std::string entry(cut(line.text, '#').first);
  add(cut_serial(entry, spaced).first);
  std::ranges::replace_if(
      entry, [](unsigned char each) { return each <= ' ' || each >= 0x7f; }, ',');
  for (std::string_view word : split_at_any(entry, ",;=\"'")) add(word);
  if (list_has(entry, kEveryDevice) && means_out_of_service(',' + lowercase(entry)))
    suspects.try_emplace(std::string(kEveryDevice), labels);
}

}  // namespace

void Labels::add(const Labels& more) {
  for (std::string_view name : split(more.names, ',')) {
    if (!list_has(names, name)) append_item(names, ",", name);
  }
  if (!contains(comment, more.comment)) append_item(comment, "; ", more.comment);
  comment.resize(std::min(comment.size(), kMaxLabelText));
}

Result<ParsedLabels> parse_labels(std::string_view bytes, const std::set<std::string>& spaced) {
  auto text = decode_text(bytes);
  if (!text) return text.error();
  ParsedLabels parsed;
  for (const Line& line : content_lines(*text)) {
    Status added = add_line(parsed.by_serial, line.text, spaced);
    if (added) continue;
    parsed.bad_lines.push_back(error("{}: {}", line.number, added.error().text));
    add_suspects(parsed.suspects, line, spaced);
  }
  return parsed;
}

}  // namespace adbproxy
