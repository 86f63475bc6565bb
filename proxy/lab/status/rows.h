// What the rows of a survey mean, for all who show them.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/survey.h"

namespace adbproxy {

// The missing devices, and then the others.
std::vector<const Form*> all_rows(const Survey& survey);

// A row's status, or adb's state for a device that has none.
std::string condition_of(const Form& row);

struct Meaning {
  std::string_view condition;
  std::string_view look;      // a class of page.css
  std::string_view advice{};  // what to do about it
  bool is_trouble() const { return look == "bad"; }
};
// They lie in one array, so the lesser address is the more urgent.
const Meaning* meaning_of(std::string_view condition);

// By condition. A phone with several serials counts once for each condition that one of them is in.
std::map<std::string, size_t> count_phones(const Survey& survey);
size_t count_all_phones(const Survey& survey);

// A moment in wall_ms(), as in 2024-05-06T07:08:09Z.
std::string utc_text(int64_t moment);

// What someone has typed to find devices: whole words, in any case and with * for any text, and
// wants such as sdk=34+. All must hold.
class RowFilter {
 public:
  static Result<RowFilter> parse(std::string_view typed);
  bool accepts(const Form& row) const;

 private:
  std::vector<Want> words_;
  std::vector<Want> wants_;
};

}  // namespace adbproxy
