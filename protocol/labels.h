// The --labels file: lines of a serial, its labels and a # comment.
#pragma once

#include <map>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "protocol/text.h"

namespace adbproxy {

constexpr std::string_view kOutOfService = "out-of-service";

// What the file says of one device.
struct Labels {
  std::string names;  // in lower case, between commas
  std::string comment;

  void add(const Labels& more);
  bool is_out_of_service() const { return list_has(names, kOutOfService); }
  bool operator==(const Labels&) const = default;
};
using LabelsBySerial = std::map<std::string, Labels>;

// Errors begin with a line's number.
Result<LabelsBySerial> parse_labels(std::string_view bytes);

}  // namespace adbproxy
