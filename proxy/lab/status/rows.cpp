#include "proxy/lab/status/rows.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <ctime>
#include <set>
#include <utility>

#include "protocol/text.h"

namespace adbproxy {
namespace {

// The last stands for all other states of adb, such as recovery.
constexpr auto kMeanings = std::to_array<Meaning>({
    {"missing", "bad", "check its cable and its battery"},
    {"set aside", "bad", "mend the cause, and it comes back by itself"},
    {"not answering", "bad", "replug or restart it"},
    {"offline", "bad", "replug or restart it"},
    {"unauthorized", "bad", "allow USB debugging on its screen"},
    {"no permissions", "bad", "give the lab's adb server a udev rule for it"},
    {"out of service", "bad", "to use it again, edit the labels file"},
    {"free", "good"},
    {"leased", "busy"},
    {"", "busy"},
});

constexpr size_t kMaxFilterWords = 16;
constexpr std::string_view kBetweenWords = " \t,;:_()/'\"";
constexpr std::string_view kSearchedKeys =
    "serial lab usb model android sdk abi status holder problem labels comment";

// The same for all the rows of a phone, and for no other row.
std::string phone_in(const Form& row) {
  if (row.get("same_as").empty()) return fmt::to_string(fmt::ptr(&row));
  return row.get("lab") + '/' + row.get("phone");
}

// Without the names of the labs that we put before it.
std::string serial_at_lab(const Form& row) {
  std::string serial = row.get("serial");
  std::string labs = row.get("lab");
  for (std::string_view lab : split(labs, '/')) {
    if (serial.starts_with(fmt::format("{}.", lab))) serial.erase(0, lab.size() + 1);
  }
  return serial;
}

// Between commas, as labels are.
std::string words_in(const Form& row) {
  std::string text = condition_of(row) + ' ' + serial_at_lab(row);
  for (std::string_view key : split(kSearchedKeys, ' ')) append_item(text, " ", row.get(key));
  return fmt::format("{}", fmt::join(split_at_any(text, kBetweenWords), ","));
}

bool has_wanted(const Form& row, const Want& want) {
  if (want.key == "serial" && want.accepts(serial_at_lab(row))) return true;
  return want.accepts(row.get(want.key == "label" ? "labels" : want.key));
}

}  // namespace

std::vector<const Form*> all_rows(const Survey& survey) {
  std::vector<const Form*> rows;
  for (const Form& row : survey.missing) rows.push_back(&row);
  for (const Form& row : survey.devices) rows.push_back(&row);
  return rows;
}

std::string condition_of(const Form& row) {
  return row.get(row.get("status").empty() ? "state" : "status");
}

const Meaning* meaning_of(std::string_view condition) {
  return std::ranges::find(kMeanings.begin(), kMeanings.end() - 1, condition, &Meaning::condition);
}

std::map<std::string, size_t> count_phones(const Survey& survey) {
  std::set<std::pair<std::string, std::string>> seen;
  std::map<std::string, size_t> counts;
  for (const Form* row : all_rows(survey)) {
    std::string condition = condition_of(*row);
    bool is_new = seen.emplace(condition, phone_in(*row)).second;
    if (is_new) counts[condition]++;
  }
  return counts;
}

size_t count_all_phones(const Survey& survey) {
  std::set<std::string> phones;
  for (const Form* row : all_rows(survey)) phones.insert(phone_in(*row));
  return phones.size();
}

std::string utc_text(int64_t moment) {
  time_t seconds = moment / 1000;
  std::array<char, 64> text{};
  return {text.data(), strftime(text.data(), text.size(), "%FT%TZ", gmtime(&seconds))};
}

Result<RowFilter> RowFilter::parse(std::string_view typed) {
  RowFilter filter;
  std::string wants;
  bool is_in_model = false;  // whose name may have spaces, as in model=Pixel 7
  for (std::string_view piece : split_at_any(typed, " '\"")) {
    bool begins_want = piece.find_first_of("=<>") != npos;
    if (begins_want) is_in_model = lowercase(piece).starts_with("model=");
    if (begins_want || is_in_model) {
      append_item(wants, " ", piece);
    } else {
      for (std::string_view word : split_at_any(piece, kBetweenWords))
        filter.words_.push_back({"label", std::string(word)});
    }
    if (piece.ends_with('*')) is_in_model = false;
  }
  if (filter.words_.size() > kMaxFilterWords) return error("more than {} words", kMaxFilterWords);
  if (wants.empty()) return filter;
  if (Status added = add_wants(filter.wants_, wants); !added) return added.error();
  for (const Want& want : filter.wants_) {
    if (contains(want.key, "."))
      return error("this page knows serial, lab, model, sdk, abi and label, but no properties");
  }
  return filter;
}

bool RowFilter::accepts(const Form& row) const {
  std::string words = words_.empty() ? "" : words_in(row);
  return std::ranges::all_of(words_, [&](const Want& word) { return word.accepts(words); }) &&
         std::ranges::all_of(wants_, [&](const Want& want) { return has_wanted(row, want); });
}

}  // namespace adbproxy
