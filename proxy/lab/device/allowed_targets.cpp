#include "proxy/lab/device/allowed_targets.h"

#include <algorithm>

#include "protocol/rule_command.h"
#include "protocol/text.h"

namespace adbproxy {

void AllowedTargets::apply(std::string_view command, bool one_ephemeral) {
  command = command.substr(0, 2 * kMaxSpec + 32);  // no longer one makes a rule
  if (command == "killforward-all") {
    targets_.clear();
  } else if (consume(command, "killforward:")) {
    targets_.erase(std::string(command));
  } else if (consume(command, "forward:") && contains(command, ";")) {
    bool rebind = !consume(command, "norebind:");
    auto [source, target] = cut(command, ';');
    std::string key(source == "tcp:0" && !one_ephemeral ? command : source);
    if (rebind || !targets_.contains(key)) targets_[key] = target;
  }
}

bool AllowedTargets::allows(std::string_view target) const {
  return std::ranges::any_of(targets_, [&](const auto& entry) { return entry.second == target; });
}

}  // namespace adbproxy
