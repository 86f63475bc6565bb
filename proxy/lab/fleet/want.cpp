#include "proxy/lab/fleet/want.h"

#include <algorithm>
#include <array>
#include <cctype>
#include <compare>
#include <optional>
#include <utility>

#include "protocol/text.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxWant = 512;
constexpr std::string_view kShortKeys = "serial, lab, model, sdk, abi, label";
constexpr std::string_view kSigns = "=<>!";
constexpr std::string_view kBetweenWants = ",;& \t\r\n";

bool same_in_any_case(unsigned char a, unsigned char b) {
  return std::tolower(a) == std::tolower(b);
}

// adb lists a model with _ for all but letters and digits, and people copy it from there.
bool same_in_model(unsigned char a, unsigned char b) {
  return same_in_any_case(a, b) || (std::isalnum(a) == 0 && std::isalnum(b) == 0);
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
    const auto* found = std::search(value.begin(), value.end(), piece.begin(), piece.end(), same);
    if (found == value.end() && !piece.empty()) return false;
    value = {found + piece.size(), value.end()};
  }
  return rest.size() <= value.size() &&
         std::ranges::equal(rest, value.substr(value.size() - rest.size()), same);
}

// The numbers that a text begins with, between dots or, as in a date, dashes.
struct Version {
  explicit Version(std::string_view text) {
    while (size < parts.size()) {
      size_t end = text.find_first_of(".-", 1);
      auto part = parse_number<int64_t>(text.substr(0, end));
      if (!part) return;
      parts.at(size) = *part;
      size++;
      is_whole_text = end == npos;
      if (is_whole_text) return;
      text.remove_prefix(end + 1);
    }
  }

  // Only as exactly as `bound` is written, so that 8.1.0 is neither above 8 nor above 8.1.
  std::strong_ordering compare_to(const Version& bound) const {
    return std::lexicographical_compare_three_way(parts.begin(), parts.begin() + bound.size,
                                                  bound.parts.begin(),
                                                  bound.parts.begin() + bound.size);
  }

  std::array<int64_t, 4> parts{};
  size_t size = 0;
  bool is_whole_text = false;
};

// FIRST..LAST. One that is left out has no parts, and so rules nothing out.
std::optional<std::pair<Version, Version>> parse_range(std::string_view text) {
  size_t dots = text.find("..");
  if (dots == npos) return std::nullopt;
  Version first(text.substr(0, dots));
  Version last(text.substr(dots + 2));
  if (dots > 0 && !first.is_whole_text) return std::nullopt;
  if (dots + 2 < text.size() && !last.is_whole_text) return std::nullopt;
  if (first.size > 0 && std::is_gt(first.compare_to(last))) return std::nullopt;
  return std::pair(first, last);
}

bool fits_choice(std::string_view key, std::string_view choice, std::string_view value) {
  if (auto range = parse_range(choice)) {
    Version version(value);
    return version.size > 0 && std::is_gteq(version.compare_to(range->first)) &&
           std::is_lteq(version.compare_to(range->second));
  }
  if (key == "model") return matches_stars(choice, value, same_in_model);
  if (key == "serial" || contains(key, ".")) return matches_stars(choice, value, std::equal_to());
  return matches_stars(choice, value, same_in_any_case);
}

// The bound next to `version`: 8.2 is the first above 8.1, and 7 the last below 8.0.
std::string step_from(Version version, int step) {
  while (step < 0 && version.size > 1 && version.parts.at(version.size - 1) == 0) version.size--;
  version.parts.at(version.size - 1) += step;
  std::string text;
  for (size_t i = 0; i < version.size; i++)
    append_item(text, ".", std::to_string(version.parts.at(i)));
  return text;
}

// What follows a key as a range: >=34, <8.1 and the like. It takes one number only, since choices
// are alternatives, and sdk>=30,<=34 would so match anything.
Result<std::string> range_for(std::string_view comparison) {
  bool is_least = consume(comparison, ">");
  bool is_most = !is_least && consume(comparison, "<");
  int beyond = consume(comparison, "=") ? 0 : 1;
  Version bound(trim(comparison));
  auto is_small = [](int64_t part) { return std::in_range<int>(part); };
  if (bound.is_whole_text && std::ranges::all_of(bound.parts, is_small)) {
    if (is_least) return step_from(bound, beyond) + "..";
    if (is_most) return ".." + step_from(bound, -beyond);
  }
  return error("expected one number after < or >, or a list such as sdk=..29,31..; there is no !=");
}

// Writes 34+ and 8.1-10 as ranges. Only versions are read so: other values have such signs for
// real.
std::string version_pattern(std::string_view typed) {
  std::string pattern;
  for (std::string_view choice : list_items(typed)) {
    size_t sign = choice.ends_with('+') ? choice.size() - 1 : choice.find('-');
    std::string_view last = trim(choice.substr(sign + 1));
    std::string range = fmt::format("{}..{}", trim(choice.substr(0, sign)), last);
    if (sign != npos && sign > 0 && !contains(last, "-") && parse_range(range)) choice = range;
    append_item(pattern, ",", choice);
  }
  return pattern;
}

Status check_sdk_pattern(std::string_view pattern) {
  for (std::string_view choice : split(pattern, ',')) {
    auto range = parse_range(choice);
    bool is_range = range && range->first.size <= 1 && range->second.size <= 1;
    if (is_range || contains(choice, "*") || parse_number<unsigned>(choice)) continue;
    bool has_minor = range || Version(choice).is_whole_text;
    return error("'{}' is not a number, or a range such as 30-33 or 34+{}", choice,
                 has_minor ? "; for 36.1 and the like, use ro.build.version.sdk_full" : "");
  }
  return {};
}

// In these lists each item is one more trait of the device, and not one more thing that it accepts.
bool lists_traits(std::string_view key) {
  auto ends_with = [&](std::string_view end) {
    return key.size() >= end.size() &&
           std::ranges::equal(key.substr(key.size() - end.size()), end, same_in_any_case);
  };
  return ends_with(".characteristics") || ends_with(".usb.config") || ends_with(".usb.state");
}

// Where the next want's key begins, or else the end. A colon counts as a sign after a short key, so
// that `abi=x86,sdk:35` is refused and not read as two ABIs.
size_t end_of_want(std::string_view text) {
  for (size_t gap = text.find_first_of(kBetweenWants, text.find_first_of(kSigns)); gap != npos;
       gap = text.find_first_of(kBetweenWants, gap + 1)) {
    std::string_view rest = text.substr(gap + 1);
    std::string_view word = rest.substr(0, rest.find_first_of("=<>!:,;& \t\r\n"));
    if (word.empty() || std::isalpha(static_cast<unsigned char>(word[0])) == 0) continue;
    rest = trim(rest.substr(word.size()));
    if (rest.find_first_of(kSigns) == 0 ||
        (rest.starts_with(':') && list_has("sdk,abi,model,label", lowercase(word))))
      return gap + 1;
  }
  return text.size();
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
    text_.append(lowercase(line.substr(1, middle - 1))).append(value);
  }
  std::ranges::stable_sort(entries_, {}, [this](const Entry& entry) { return name_of(entry); });
  model_ = find("ro.product.model");
  sdk_ = find("ro.build.version.sdk");
  abi_ = find("ro.product.cpu.abilist");
  if (abi_.value_size == 0) {  // before Android 5
    std::string list(get("ro.product.cpu.abi"));
    if (auto second = get("ro.product.cpu.abi2"); !second.empty()) append_item(list, ",", second);
    abi_ = {static_cast<uint32_t>(text_.size()), 0, static_cast<uint32_t>(list.size())};
    text_ += list;
  }
  text_.shrink_to_fit();
  // Android sets the flag when it has booted, and has none before.
  std::string_view flag = get("sys.boot_completed");
  booting_ = (flag != "1" && (!flag.empty() || sdk_.value_size > 0)) || is_shutting_down();
}

Properties::Entry Properties::find(std::string_view typed) const {
  std::string name = lowercase(typed);
  auto found = std::ranges::lower_bound(entries_, name, {},
                                        [this](const Entry& entry) { return name_of(entry); });
  return found != entries_.end() && name_of(*found) == name ? *found : Entry{};
}

std::string_view Properties::get(std::string_view key) const {
  Entry entry = key == "sdk" ? sdk_ : key == "model" ? model_ : key == "abi" ? abi_ : find(key);
  return {&text_[entry.start + entry.name_size], entry.value_size};
}

Result<Want> Want::parse(std::string_view text) {
  std::string_view test = text.substr(std::min(text.find_first_of(kSigns), text.size()));
  std::string key(trim(text.substr(0, text.size() - test.size())));
  if (!contains(key, ".")) key = lowercase(key);
  std::string_view value =
      trim(test.substr(std::min(test.find_first_not_of("= \t\r\n"), test.size())));
  if (key.empty() || split_at_any(value, kBetweenWants).empty())
    return error("expected KEY=VALUE, such as sdk=34, sdk=30-33, sdk=34+ or, in quotes, 'sdk>=34'");
  if (key.find_first_of(kBetweenWants) != npos ||
      (!contains(key, ".") && !list_has(kShortKeys, key)))
    return error("'{}' is not {} or a property's full name", key, kShortKeys);
  Result<std::string> pattern =
      key == "abi" || key == "label" ? lowercase(value) : std::string(value);
  if (key == "sdk" || lowercase(key).starts_with("ro.build.version."))
    pattern = version_pattern(value);
  if (!test.starts_with('=')) pattern = range_for(value);
  if (!pattern) return pattern.error();
  if (auto sound = key == "sdk" ? check_sdk_pattern(*pattern) : Status{}; !sound)
    return sound.error();
  if (key.size() + pattern->size() >= kMaxWant)
    return error("a want is over {} bytes long", kMaxWant);
  return Want{key, *pattern};
}

Status add_wants(std::vector<Want>& wants, std::string_view text) {
  do {
    size_t end = end_of_want(text = trim(text));
    std::string_view one = text.substr(0, end);
    auto want = Want::parse(one.substr(0, one.find_last_not_of(kBetweenWants) + 1));
    if (!want) return want.error();
    wants.push_back(*want);
    text.remove_prefix(end);
  } while (!text.empty() && wants.size() <= kMaxWants);
  return wants.size() > kMaxWants ? error("more than {} wants", kMaxWants) : Status{};
}

bool Want::accepts(std::string_view value) const {
  std::string_view name = key;
  auto fits = [&](std::string_view one) {
    return any_item(pattern, [&](auto choice) { return fits_choice(name, choice, one); });
  };
  if (name == "abi" || name == "label") return any_item(value, fits);
  if (name == "serial") value = trim(value);  // as the want was
  if (value.empty()) return false;
  if (value == pattern) return true;
  if (lists_traits(name)) {
    auto is_lacking = [&](std::string_view trait) {
      auto is_it = [&](std::string_view item) { return fits_choice(name, trait, item); };
      return !is_it(value) && !any_item(value, is_it);
    };
    return !any_item(pattern, is_lacking);
  }
  // A comma with a blank after it is a name's own, as in "Acme Co., Ltd".
  bool is_list = is_for_property() && contains(value, ",") && !contains(value, ", ");
  return fits(value) || (is_list && any_item(value, fits));
}

}  // namespace adbproxy
