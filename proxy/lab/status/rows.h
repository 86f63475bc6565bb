// What the rows of a survey mean, for all who show them.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "proxy/lab/fleet/device_status.h"
#include "proxy/lab/lease/survey.h"
#include "proxy/lab/parts.h"

namespace adbproxy {

struct Meaning {
  std::string_view condition;
  std::string_view look;      // a class of page.css
  std::string_view advice{};  // what to do about it
  bool is_trouble() const { return look == "bad"; }
};
// Of one of DeviceStatus::conditions(). They lie in one array, so the lesser address is the more
// urgent.
const Meaning* meaning_of(std::string_view condition);
// Of its first condition.
const Meaning* meaning_of(const DeviceStatus& status);
std::span<const Meaning> all_meanings();

// The others keep adb's order, so that a row stays in its place when someone takes its device.
std::vector<const DeviceRow*> trouble_first(const Survey& survey);

// A phone with several serials counts once.
size_t count_phones(const Survey& survey, const std::function<bool(const DeviceStatus&)>& test);
// The same for each condition.
std::map<std::string_view, size_t> count_conditions(const Survey& survey);

// What the operator must mend in the files or the flags, such as a bad line among the keys.
std::vector<std::string> setup_problems(const Parts& parts);

// A moment in wall_ms(), as in 2024-05-06T07:08:09Z.
std::string utc_text(int64_t moment);

}  // namespace adbproxy
