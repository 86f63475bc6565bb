// Reverses on devices behind a link: claims their connections, and restores them after an outage.
#pragma once

#include "proxy/fleet/fleet.h"
#include "proxy/rules/reverse_table.h"

namespace adbproxy {

class LinkedReverses final : public Fleet::Observer {
 public:
  LinkedReverses(ReverseTable& table, RuleRegistry& registry)
      : table_(table), registry_(registry) {}

  // The other proxy hands this back with each connection. Only the number counts.
  static std::string target_for(const Rule& rule);

 private:
  void link_message(const Upstream& from, const LinkMessage& message) override;
  void devices_changed() override;
  Task<> claim(ReversePtr rule, std::string token);
  Task<> give_up(ReversePtr rule);
  Task<> restore(ReversePtr rule);

  ReverseTable& table_;
  RuleRegistry& registry_;
  TaskSet tasks_;
};

}  // namespace adbproxy
