// The page's filter.
#pragma once

#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/survey_rows.h"

namespace adbproxy {

// What someone has typed to find devices, of which all must hold:
// - conditions, such as `free` or `set aside`, which no other text of a row stands for
// - wants, such as `sdk=34+` or `model=Pixel 7`, and `sdk 34` or `android 14`
// - whole words, in any case and with * for any text
class RowFilter {
 public:
  static Result<RowFilter> parse(std::string_view typed);
  bool accepts(const DeviceRow& row) const;

 private:
  std::vector<std::string_view> conditions_;
  std::vector<Want> wants_;
  std::vector<Want> words_;
};

}  // namespace adbproxy
