#include "proxy/lab/status/filter.h"

#include <fmt/format.h>

#include <algorithm>
#include <cctype>
#include <span>
#include <string>

#include "protocol/text.h"
#include "proxy/lab/status/rows.h"

namespace adbproxy {
namespace {

using Pieces = std::span<const std::string_view>;

constexpr size_t kMaxWords = 16;
constexpr std::string_view kBetweenWords = " \t,;:_()/'\"";
constexpr std::string_view kAndroid = "ro.build.version.release";

// Takes a condition's words off the front, if they are there.
std::string_view take_condition(Pieces& pieces) {
  auto is_same = [](std::string_view piece, std::string_view word) {
    return lowercase(piece) == word;
  };
  for (const Meaning& meaning : all_meanings()) {
    std::vector<std::string_view> words = split(meaning.condition, ' ');
    if (words.empty() || words.size() > pieces.size()) continue;
    if (!std::ranges::equal(pieces.first(words.size()), words, is_same)) continue;
    pieces = pieces.subspan(words.size());
    return meaning.condition;
  }
  return {};
}

// Takes a want off the front, if one is there. Of a model's name it takes only the first word.
std::string take_want(Pieces& pieces) {
  std::string want(pieces.front());
  size_t sign = want.find_first_of("=<>");
  bool has_number =
      pieces.size() > 1 && std::isdigit(static_cast<unsigned char>(pieces[1][0])) != 0;
  bool is_spaced = has_number && list_has("sdk,android", lowercase(want));
  if (sign == npos && !is_spaced) return {};
  if (lowercase(want.substr(0, sign)) == "android") want.replace(0, sign, kAndroid);
  if (is_spaced) want += fmt::format("={}", pieces[1]);
  pieces = pieces.subspan(is_spaced ? 2 : 1);
  return want;
}

// Without the names of the labs that we put before it.
std::string_view serial_at_lab(const DeviceRow& row) {
  std::string_view serial = row.serial;
  for (std::string_view lab : split(row.lab, '/')) consume(serial, fmt::format("{}.", lab));
  return serial;
}

// Between commas, as labels are.
std::string words_in(const DeviceRow& row) {
  std::string text =
      fmt::format("{} {} {} {} {} {} {} {} {} {} {} {} {}", fmt::join(row.status.conditions(), " "),
                  row.serial, serial_at_lab(row), row.lab, row.usb, row.model, row.android, row.sdk,
                  row.abi, row.status.holder, row.status.problem, row.labels, row.comment);
  return fmt::format("{}", fmt::join(split_at_any(text, kBetweenWords), ","));
}

bool has_wanted(const DeviceRow& row, const Want& want) {
  if (want.key == "serial") return want.accepts(row.serial) || want.accepts(serial_at_lab(row));
  if (want.key == "lab") return want.accepts(row.lab);
  if (want.key == "model") return want.accepts(row.model);
  if (want.key == "sdk") return want.accepts(row.sdk);
  if (want.key == "abi") return want.accepts(row.abi);
  return want.accepts(want.key == "label" ? row.labels : row.android);
}

}  // namespace

Result<RowFilter> RowFilter::parse(std::string_view typed) {
  RowFilter filter;
  std::string wants;
  bool is_in_model = false;  // whose name may have spaces, as in model=Pixel 7
  std::vector<std::string_view> all = split_at_any(typed, " '\"");
  for (Pieces pieces = all; !pieces.empty();) {
    if (std::string_view condition = take_condition(pieces); !condition.empty()) {
      filter.conditions_.push_back(condition);
      is_in_model = false;
    } else if (std::string want = take_want(pieces); !want.empty()) {
      append_item(wants, " ", want);
      is_in_model = lowercase(want).starts_with("model=");
    } else if (is_in_model && !wants.ends_with('*')) {
      append_item(wants, " ", pieces.front());
      pieces = pieces.subspan(1);
    } else {
      for (std::string_view word : split_at_any(pieces.front(), kBetweenWords))
        filter.words_.push_back({"label", std::string(word)});
      pieces = pieces.subspan(1);
    }
  }
  if (filter.words_.size() + filter.conditions_.size() > kMaxWords)
    return error("more than {} words", kMaxWords);
  if (wants.empty()) return filter;
  if (Status added = add_wants(filter.wants_, wants); !added) return added.error();
  for (const Want& want : filter.wants_) {
    if (want.is_for_property() && want.key != kAndroid)
      return error(
          "this page knows serial, lab, model, android, sdk, abi and label, but no properties");
  }
  return filter;
}

bool RowFilter::accepts(const DeviceRow& row) const {
  std::vector<std::string_view> conditions = row.status.conditions();
  auto holds = [&](std::string_view each) { return std::ranges::count(conditions, each) > 0; };
  std::string words = words_.empty() ? "" : words_in(row);
  return std::ranges::all_of(conditions_, holds) &&
         std::ranges::all_of(words_, [&](const Want& word) { return word.accepts(words); }) &&
         std::ranges::all_of(wants_, [&](const Want& want) { return has_wanted(row, want); });
}

}  // namespace adbproxy
