#include "protocol/labels.h"

#include <algorithm>
#include <cctype>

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
    return error("'{}' is no label: use a-z, 0-9 and -_. and put a # before a comment", word);
  }
  return label;
}

// A device that stays in service by a slip of spelling is the costliest mistake in this file.
bool means_out_of_service(std::string words) {
  std::erase_if(words, [](char each) { return each == '-' || each == '_' || each == '.'; });
  return contains(words, ",outof") || contains(words, ",out,of") || contains(words, "ofservice");
}

Status add_line(LabelsBySerial& all, std::string_view line) {
  auto [entry, comment] = cut(line, '#');
  std::string spaced(entry);
  std::ranges::replace_if(
      spaced, [](char each) { return each == '\t' || each == ','; }, ' ');
  auto [serial, words] = cut(spaced, ' ');
  bool is_plain = std::ranges::all_of(serial, [](char each) { return each > ' ' && each < 0x7f; });
  if (serial.empty() || !is_plain || (serial == entry && entry != line))
    return error("expected SERIAL LABEL... # COMMENT, with plain spaces between");
  if (serial.ends_with(':')) serial.remove_suffix(1);
  Labels labels{{}, std::string(trim(comment))};
  for (std::string_view word : split(words, ' ')) {
    auto label = parse_label(word);
    if (!label) return label.error();
    append_item(labels.names, ",", *label);
  }
  if (!labels.is_out_of_service() &&
      means_out_of_service(fmt::format(",{},{}", lowercase(serial), labels.names)))
    return error("write {} just so, after the serial", kOutOfService);
  if (labels.names.size() > kMaxLabelText) return error("too many labels");
  all[from_hex_escapes(serial, "\\x")].add(labels);
  return {};
}

}  // namespace

void Labels::add(const Labels& more) {
  for (std::string_view name : split(more.names, ',')) {
    if (!list_has(names, name)) append_item(names, ",", name);
  }
  if (!contains(comment, more.comment)) append_item(comment, "; ", more.comment);
  comment.resize(std::min(comment.size(), kMaxLabelText));
}

Result<LabelsBySerial> parse_labels(std::string_view bytes) {
  auto text = decode_text(bytes);
  if (!text) return text.error();
  LabelsBySerial all;
  for (const Line& line : content_lines(*text)) {
    if (auto added = add_line(all, line.text); !added)
      return error("{}: {}", line.number, added.error().text);
  }
  return all;
}

}  // namespace adbproxy
