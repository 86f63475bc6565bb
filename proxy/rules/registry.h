// What forwards and reverses have in common: limits, order, the hook and the log.
#pragma once

#include "protocol/rule_command.h"
#include "proxy/fleet/fleet.h"
#include "proxy/rules/rule.h"

namespace adbproxy {

class RuleRegistry {
 public:
  // An empty `hook` is none.
  RuleRegistry(Gate& gate, Fleet& fleet, size_t max_rules, std::string hook);

  // A rule that counts against the limits, but does nothing yet.
  Result<Rule> draft(Rule::Kind kind, OwnerPtr owner, DevicePtr device, const RuleCommand& command);

  bool has_hook() const { return !hook_.empty(); }
  // Runs the hook before a rule takes effect, and gives what it printed.
  Task<Result<std::string>> hook_add(const Rule& rule);
  // Runs the hook after a rule has ended. Its failure changes nothing.
  Task<> hook_remove(const Rule& rule);

  static void log_added(const Rule& rule);
  static void log_removed(const Rule& rule, std::string_view why);
  // Why a rule cannot stay, or nothing.
  std::string_view reason_to_end(const Rule& rule) const;

  // Changes to the same thing take turns.
  Task<Result<std::unique_ptr<KeyedMutex::Lock>>> client_turn(std::string key, Patience patience);
  Task<std::unique_ptr<KeyedMutex::Lock>> own_turn(std::string key) {
    return turns_.take(std::move(key));
  }

  // From now on there are no new rules, and the others have a reason to end.
  void stop() { stopping_ = true; }
  bool idle() const { return turns_.idle(); }

 private:
  Gate& gate_;
  Fleet& fleet_;
  Quota rules_;
  std::string hook_;
  KeyedMutex turns_;
  uint64_t last_number_ = 0;
  bool stopping_ = false;
};

}  // namespace adbproxy
