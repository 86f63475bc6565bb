// Who is told what, and when, of all that a pool has decided. It only reads the pool's state.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/pool_state.h"

namespace adbproxy {

class PoolNews {
 public:
  using Items = std::vector<std::pair<std::string, LeaseStatus>>;  // with their leases' ids
  // While the queue awaits another pass, a device may be just coming free. A waiter that does not
  // queue must not miss it, and so waiters hear nothing then.
  enum class Queue { settled, unsettled };

  PoolNews(std::string lab, const Stock& stock) : lab_(std::move(lab)), stock_(stock) {}

  // Its status may have changed.
  void note(const Claim& claim);
  void forget(const Claim& claim);
  // What is to be told now, which from then on counts as told.
  Items take(Millis now, Queue queue);

 private:
  using Claims = std::map<uint64_t, const Claim*>;  // by number

  bool is_refresh(const Claim& claim) const;
  bool add_status(Items& items, const Claim& claim);
  std::optional<LeaseStatus> status_of(const Claim& claim) const;
  std::string explain_lack(const LeaseRequest& request) const;

  std::string lab_;
  const Stock& stock_;
  std::map<uint64_t, LeaseStatus> told_;
  Claims noted_;
  Claims to_refresh_;  // waiters whose news is only their place, or who has the devices
  Millis next_refresh_ = 0;
};

}  // namespace adbproxy
