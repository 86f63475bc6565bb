// The --labels file: lines of a serial, its labels and a # comment.
#pragma once

#include <map>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "protocol/text.h"

namespace adbproxy {

constexpr std::string_view kOutOfService = "out-of-service";
// These two overrule a guess of ours.
constexpr std::string_view kNoTwin = "no-twin";
constexpr std::string_view kNoBootFlag = "no-boot-flag";
// In the place of a serial.
constexpr std::string_view kEveryDevice = "*";

// What the file says of one device.
struct Labels {
  std::string names;  // in lower case, between commas
  std::string comment;

  void add(const Labels& more);
  bool has(std::string_view name) const { return list_has(names, name); }
  bool is_out_of_service() const { return has(kOutOfService); }
  bool operator==(const Labels&) const = default;
};
using LabelsBySerial = std::map<std::string, Labels>;

struct ParsedLabels {
  LabelsBySerial by_serial;  // from the good lines
  std::vector<Error> bad_lines;
  // A bad line may be a slip for out-of-service, and so each of its words is taken for the serial
  // of a device that is that, until the line is mended.
  LabelsBySerial suspects;
};

// It fails only for what is no text. Errors begin with a line's number. A serial ends at the first
// blank, unless it is in quotes or is one of `spaced`, the serials with blanks inside that devices
// really have.
Result<ParsedLabels> parse_labels(std::string_view bytes, const std::set<std::string>& spaced = {});

}  // namespace adbproxy
