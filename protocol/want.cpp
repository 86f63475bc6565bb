#include "protocol/want.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxWant = 512;
constexpr std::string_view kShortKeys = "serial, lab, model, sdk, abi, label";

// adb lists a model with _ for all but letters and digits, and people copy it from there.
bool same_in_model(unsigned char a, unsigned char b) {
  return a == b || (std::isalnum(a) == 0 && std::isalnum(b) == 0);
}

// The text before the first star must begin the value, and that after the last must end it. The
// pieces between are each taken at their first place, which leaves the most for the others.
template <class Same>
bool matches_stars(std::string_view pattern, std::string_view value, Same same) {
  auto [head, rest] = cut(pattern, '*');
  if (head.size() == pattern.size()) return std::ranges::equal(pattern, value, same);
  if (!std::ranges::equal(head, value.substr(0, head.size()), same)) return false;
  value.remove_prefix(head.size());
  for (; contains(rest, "*"); rest = cut(rest, '*').second) {
    std::string_view piece = cut(rest, '*').first;
    auto found = std::ranges::search(value, piece, same);
    if (found.size() != piece.size()) return false;
    value = {found.end(), value.end()};
  }
  return rest.size() <= value.size() &&
         std::ranges::equal(rest, value.substr(value.size() - rest.size()), same);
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

bool fits_choice(std::string_view key, std::string_view choice, std::string_view value) {
  if (auto range = parse_range(choice)) {
    auto number = parse_number<int64_t>(cut(value, '.').first);  // Android 8.1.0 is 8
    return number && *number >= range->first && *number <= range->second;
  }
  return key == "model" ? matches_stars(choice, value, same_in_model)
                        : matches_stars(choice, value, std::equal_to());
}

}  // namespace

Properties::Properties(std::string_view output) {
  for (std::string_view line : split(output, '\n')) {
    size_t middle = line.find("]: [");
    if (!line.starts_with('[') || middle == npos) continue;
    std::string_view value = line.substr(middle + 4);
    value = value.substr(0, value.rfind(']'));
    entries_.push_back({static_cast<uint32_t>(text_.size()), static_cast<uint32_t>(middle - 1),
                        static_cast<uint32_t>(value.size())});
    text_.append(line.substr(1, middle - 1)).append(value);
  }
  text_.shrink_to_fit();
  std::ranges::stable_sort(entries_, {}, [this](const Entry& entry) { return name_of(entry); });
  model_ = find("ro.product.model");
  sdk_ = find("ro.build.version.sdk");
  abi_ = find("ro.product.cpu.abilist");
  if (abi_.value_size == 0) abi_ = find("ro.product.cpu.abi");  // before Android 5
  // Android sets the flag when it has booted, and has none before.
  std::string_view flag = get("sys.boot_completed");
  booting_ = flag != "1" && (!flag.empty() || sdk_.value_size > 0);
}

Properties::Entry Properties::find(std::string_view name) const {
  auto found = std::ranges::lower_bound(entries_, name, {},
                                        [this](const Entry& entry) { return name_of(entry); });
  return found != entries_.end() && name_of(*found) == name ? *found : Entry{};
}

std::string_view Properties::get(std::string_view key) const {
  Entry entry = key == "sdk" ? sdk_ : key == "model" ? model_ : key == "abi" ? abi_ : find(key);
  return {&text_[entry.start + entry.name_size], entry.value_size};
}

Result<Want> Want::parse(std::string_view text) {
  auto [key, pattern] = cut(text, '=');
  Want want{std::string(trim(key)), std::string(trim(pattern))};
  if (text.size() > kMaxWant) return error("a want is over {} bytes long", kMaxWant);
  if (want.key.empty() || split(want.pattern, ',').empty() || key.ends_with('>') ||
      key.ends_with('<')) {
    return error("expected KEY=VALUE, such as sdk=34, sdk=30..34 or sdk=34..");
  }
  if (!contains(want.key, ".") && !list_has(kShortKeys, want.key))
    return error("'{}' is not {} or a property's full name", want.key, kShortKeys);
  for (std::string_view choice : split(want.pattern, ',')) {
    bool numeric =
        contains(choice, "*") || parse_number<int>(trim(choice)) || parse_range(trim(choice));
    if (want.key == "sdk" && !numeric)
      return error("'{}' is not a number, or a range such as 30..34 or 34..", choice);
  }
  return want;
}

bool Want::accepts(std::string_view value) const {
  std::string_view name = key;
  auto fits = [&](std::string_view one) {
    return any_item(pattern, [&](auto choice) { return fits_choice(name, choice, one); });
  };
  if (name == "abi" || name == "label") return any_item(value, fits);
  // A value may have commas of its own, and is then named whole.
  return !value.empty() && (value == pattern || fits(value));
}

}  // namespace adbproxy
