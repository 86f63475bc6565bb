// Reads a command line by a table of flags.
#pragma once

#include <functional>
#include <set>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/result.h"

namespace adbproxy {

struct Flag {
  std::string_view letter;
  std::string_view name;
  std::string_view value;  // empty if it takes none. A FILE or a PROGRAM may begin with ~/
  std::string_view help;   // 52 columns at most
  std::function<Status(std::string_view)> apply;
  std::string_view other_command{};  // whose flag it is, if this command does not take it
};

class FlagReader {
 public:
  // What may not do what was meant is added to `warnings`.
  FlagReader(std::vector<Flag> flags, std::vector<Error>& warnings)
      : flags_(std::move(flags)), warnings_(warnings) {}

  // Takes one flag and its value off the front of `arguments`.
  Status take(std::span<const std::string_view>& arguments);
  // `where` is the flag as it was typed, or the variable that stands for it.
  Status apply(std::string_view name, std::string_view where, std::string_view value);
  std::string help() const;

 private:
  bool is_flag(std::string_view word) const;

  std::vector<Flag> flags_;
  std::vector<Error>& warnings_;
  std::set<std::string_view> paths_given_;  // the flags, so that a second use can be told
};

// A CI secret is soon put where a file's name belongs. Messages repeat values, so such a value must
// get no further.
Status refuse_private_key(std::string_view where, std::string_view value);

// For a Flag::apply that needs no check. It turns its option on, or gives it the text as typed.
std::function<Status(std::string_view)> store_in(bool& option);
std::function<Status(std::string_view)> store_in(std::string& option);
// For a flag whose value may be a list.
std::function<Status(std::string_view)> for_each_item(std::function<Status(std::string_view)> add);

}  // namespace adbproxy
