// The route of reverses on devices behind another adbproxy, which offers each connection on our
// link.
#pragma once

#include <set>
#include <string>

#include "protocol/result.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/rules/reverse_route.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/link/requests.h"
#include "proxy/lab/parts.h"

namespace adbproxy {

class LinkReverses final : public ReverseRoute, Fleet::Observer {
 public:
  explicit LinkReverses(const Parts& parts);

  Task<Status> open(Rule& rule, bool for_hook, OnStream on_stream) override;
  Task<Result<std::string>> target_for(const Rule& rule, std::string printed) override;

 private:
  void take_message(const Upstream& from, const LinkMessage& message);
  Task<> claim(RulePtr rule, std::string token);
  Task<> give_up(RulePtr rule, std::string why);
  void devices_changed() override;
  Task<> restore(RulePtr rule);

  const Parts& parts_;
  KeyedMutex deliveries_;         // by rule
  std::set<uint64_t> restoring_;  // the rules' numbers
  TaskSet tasks_;
};

}  // namespace adbproxy
