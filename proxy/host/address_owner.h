// The owner of rules that is just a client's address. Its reverses are dialled there.
#pragma once

#include "proxy/relay/relay.h"
#include "proxy/rules/registry.h"

namespace adbproxy {

class AddressOwner final : public Owner {
 public:
  // Dials run in `jobs`, so that they outlive the rule.
  AddressOwner(const Ip& client, Relays& relays, TaskSet& jobs)
      : Owner({client}, client.text()), relays_(relays), tasks_(jobs) {}

  Status check_target(std::string_view target) const override;
  void deliver(const Rule& rule, BufferedSocket stream, Admission admission) override;

 private:
  Result<std::vector<Address>> addresses_of(std::string_view target) const;

  Relays& relays_;
  TaskSet& tasks_;
};

}  // namespace adbproxy
