#include "proxy/lab/common/amounts.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "protocol/text.h"

namespace adbproxy {
namespace {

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

}  // namespace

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

}  // namespace adbproxy
