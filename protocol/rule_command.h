// The commands that `adb forward` and `adb reverse` share, and their replies.
#pragma once

#include <map>
#include <string>
#include <string_view>

#include "protocol/result.h"

namespace adbproxy {

// Keeps every reverse request that we make well inside the smallest device's packet.
constexpr size_t kMaxSpec = 1024;

// What follows the host prefix for a forward, or "reverse:" for a reverse.
struct RuleCommand {
  enum class Verb { add, remove, remove_all, list };
  Verb verb = Verb::list;
  std::string source{};  // the socket that listens
  std::string target{};  // where its connections lead
  bool rebind = true;

  std::string text() const;
};

Result<RuleCommand> parse_rule_command(std::string_view text);

Error cannot_rebind();
Error listener_not_found(std::string_view source);

// A device's reply to list-forward. Two of its sockets can have the same name.
struct RuleList {
  std::string transport;                          // the first word of each line
  std::multimap<std::string, std::string> rules;  // source and target
  size_t size = 0;                                // of the reply

  bool has(const std::string& source, std::string_view target) const;
  bool leads_to(std::string_view target) const;
};
Result<RuleList> parse_rule_list(std::string_view text);

}  // namespace adbproxy
