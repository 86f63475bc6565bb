#include "proxy/lab/status/rows.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <ctime>
#include <set>
#include <utility>

#include "proxy/lab/common/watched_file.h"
#include "proxy/lab/link/lab_upstream.h"

namespace adbproxy {
namespace {

// The one without a name stands for all other states of adb, such as recovery.
constexpr auto kMeanings = std::to_array<Meaning>({
    {"missing", "bad", "check its cable and its battery"},
    {"set aside", "bad", "mend the cause, and it comes back by itself"},
    {"not answering", "bad", "replug or restart it"},
    {"offline", "bad", "replug or restart it"},
    {"unauthorized", "bad", "allow USB debugging on its screen"},
    {"no permissions", "bad", "give the lab's adb server a udev rule for it"},
    {"", "bad"},
    {"same serial", "bad", "another device has this serial, so neither is leased"},
    {"out of service", "bad", "to use it again, edit the labels file"},
    {"lab down", "bad"},
    {"free", "good"},
    {"leased", "busy"},
    {"checking", "busy"},
    {"reserved", "busy"},
    {"resetting", "busy"},
    {"booting", "busy"},
    {"draining", "busy"},
    {"unknown", "busy"},
    {"away", "busy"},
});

// The same for all the rows of a phone, and for no other row.
std::string phone_in(const DeviceRow& row) {
  return row.same_as.empty() ? fmt::to_string(fmt::ptr(&row)) : row.lab + '/' + row.phone;
}

}  // namespace

const Meaning* meaning_of(std::string_view condition) {
  const auto* meaning = std::ranges::find(kMeanings, condition, &Meaning::condition);
  return meaning != kMeanings.end() ? meaning
                                    : std::ranges::find(kMeanings, "", &Meaning::condition);
}

const Meaning* meaning_of(const DeviceStatus& status) {
  return meaning_of(status.conditions().front());
}

std::span<const Meaning> all_meanings() { return kMeanings; }

std::vector<const DeviceRow*> trouble_first(const Survey& survey) {
  std::multimap<const Meaning*, const DeviceRow*> by_urgency;
  for (const DeviceRow& row : survey.devices) {
    const Meaning* meaning = meaning_of(row.status);
    by_urgency.emplace(meaning->is_trouble() ? meaning : meaning_of("free"), &row);
  }
  std::vector<const DeviceRow*> rows;
  for (auto [meaning, row] : by_urgency) rows.push_back(row);
  return rows;
}

size_t count_phones(const Survey& survey, const std::function<bool(const DeviceStatus&)>& test) {
  std::set<std::string> phones;
  for (const DeviceRow& row : survey.devices) {
    if (test(row.status)) phones.insert(phone_in(row));
  }
  return phones.size();
}

std::map<std::string_view, size_t> count_conditions(const Survey& survey) {
  std::set<std::pair<std::string_view, std::string>> seen;
  std::map<std::string_view, size_t> counts;
  for (const DeviceRow& row : survey.devices) {
    for (std::string_view condition : row.status.conditions()) {
      if (seen.emplace(condition, phone_in(row)).second) counts[condition]++;
    }
  }
  return counts;
}

std::vector<std::string> setup_problems(const Parts& parts) {
  std::vector<std::string> problems;
  auto add = [&](const WatchedFile& file) {
    problems.insert(problems.end(), file.problems().begin(), file.problems().end());
  };
  for (const WatchedFile* file : parts.files) add(*file);
  if (parts.leases == nullptr) return problems;
  if (const auto& labels = parts.leases->parts().labels) add(labels->file);
  for (const LabUpstream& upstream : parts.fleet.upstreams()) {
    if (std::string refusal = parts.leases->refusal_of(upstream); !refusal.empty())
      problems.push_back(fmt::format("{}: {}", upstream.name(), refusal));
  }
  return problems;
}

std::string utc_text(int64_t moment) {
  time_t seconds = moment / 1000;
  std::array<char, 64> text{};
  return {text.data(), strftime(text.data(), text.size(), "%FT%TZ", gmtime(&seconds))};
}

}  // namespace adbproxy
