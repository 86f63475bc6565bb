#include "protocol/want.h"

#include <algorithm>
#include <array>

#include "protocol/text.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxWant = 512;
constexpr auto kShortKeys =
    std::to_array<std::string_view>({"serial", "lab", "model", "sdk", "abi"});

bool matches_stars(std::string_view pattern, std::string_view value) {
  size_t last = pattern.rfind('*');
  if (last == npos) return pattern == value;
  if (!consume(value, cut(pattern, '*').first) || !value.ends_with(pattern.substr(last + 1)))
    return false;
  value.remove_suffix(pattern.size() - last - 1);
  for (std::string_view piece : split(cut(pattern.substr(0, last), '*').second, '*')) {
    size_t at = value.find(piece);
    if (at == npos) return false;
    value.remove_prefix(at + piece.size());
  }
  return true;
}

// FIRST..LAST, where either may be missing.
std::optional<std::pair<int64_t, int64_t>> parse_range(std::string_view text) {
  size_t dots = text.find("..");
  if (dots == npos) return std::nullopt;
  auto first = dots == 0 ? INT64_MIN : parse_number<int64_t>(text.substr(0, dots));
  auto last = dots + 2 == text.size() ? INT64_MAX : parse_number<int64_t>(text.substr(dots + 2));
  if (!first || !last || *first > *last) return std::nullopt;
  return std::pair(*first, *last);
}

// adb lists a model with _ for all but letters and digits.
std::string as_adb_lists_model(std::string_view text) {
  std::string listed(text);
  std::ranges::replace_if(
      listed, [](unsigned char c) { return std::isalnum(c) == 0 && c != '*'; }, '_');
  return listed;
}

}  // namespace

// Android sets the flag when it has booted, and has none before.
Properties::Properties(std::string_view output) : text_('\n' + std::string(output)) {
  std::string_view flag = find("sys.boot_completed");
  booting_ = flag != "1" && (!flag.empty() || !get("sdk").empty());
}

std::string_view Properties::find(std::string_view name) const {
  std::string start = fmt::format("\n[{}]: [", name);
  size_t at = text_.find(start);
  if (at == npos) return {};
  std::string_view rest = cut(std::string_view(text_).substr(at + start.size()), '\n').first;
  return rest.substr(0, rest.rfind(']'));
}

std::string Properties::get(std::string_view key) const {
  if (key == "model") key = "ro.product.model";
  if (key == "sdk") key = "ro.build.version.sdk";
  if (key == "abi")
    key = find("ro.product.cpu.abilist").empty() ? "ro.product.cpu.abi" : "ro.product.cpu.abilist";
  return std::string(find(key));
}

Result<Want> Want::parse(std::string_view text) {
  auto [key, pattern] = cut(text, '=');
  Want want{std::string(trim(key)), std::string(trim(pattern))};
  if (text.size() > kMaxWant) return error("a want is over {} bytes long", kMaxWant);
  if (want.key.empty() || split(want.pattern, ',').empty() || key.ends_with('>') ||
      key.ends_with('<')) {
    return error("expected KEY=VALUE, such as sdk=34, sdk=30..34 or sdk=34..");
  }
  if (!contains(want.key, ".") && std::ranges::count(kShortKeys, want.key) == 0) {
    return error("'{}' is not serial, lab, model, sdk, abi or a property's full name", want.key);
  }
  for (std::string_view choice : split(want.pattern, ',')) {
    bool numeric =
        contains(choice, "*") || parse_number<int>(trim(choice)) || parse_range(trim(choice));
    if (want.key == "sdk" && !numeric)
      return error("'{}' is not a number, or a range such as 30..34 or 34..", choice);
  }
  return want;
}

bool Want::accepts(std::string_view value) const {
  // A device has several ABIs, and any of them will do.
  if (key == "abi" && contains(value, ",")) {
    return std::ranges::any_of(split(value, ','),
                               [this](std::string_view one) { return accepts(one); });
  }
  return !value.empty() &&
         (value == pattern ||
          std::ranges::any_of(split(pattern, ','), [&](std::string_view choice) {
            choice = trim(choice);
            if (auto range = parse_range(choice)) {
              auto number = parse_number<int64_t>(cut(value, '.').first);
              return number && *number >= range->first && *number <= range->second;
            }
            if (key == "model")
              return matches_stars(as_adb_lists_model(choice), as_adb_lists_model(value));
            return matches_stars(choice, value);
          }));
}

}  // namespace adbproxy
