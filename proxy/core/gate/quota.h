// A limit that all clients share.
#pragma once

#include <map>
#include <memory>
#include <string>
#include <utility>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/net/address.h"

namespace adbproxy {

// A limit on something, of which one client gets three quarters at most. A key holder counts by its
// key, since all who come through a load balancer have one address. Others count by their address.
class Quota {
  using Payer = std::pair<Ip, std::string>;  // an address or a key
  struct Account {
    Quota* quota;
    Payer payer;
    std::string user;
    size_t used = 0;
  };
  struct Release {
    void operator()(Account* account) const;
  };

 public:
  // Counts against the quota while it lives.
  using Slot = std::unique_ptr<Account, Release>;

  // `what` names the things counted, and `advice` says how to get more. `most_for_one` holds for an
  // address, while one key may stand for all of a company's jobs.
  Quota(std::string what, std::string advice, size_t total, size_t most_for_one = SIZE_MAX)
      : what_(std::move(what)), most_for_one_(most_for_one) {
    resize(total, std::move(advice));
  }
  Quota(const Quota&) = delete;

  // Slots that are taken stay so.
  void resize(size_t total, std::string advice);

  Result<Slot> take(const Client& client);
  // For the client that has `other`, of any quota.
  Result<Slot> take_beside(const Slot& other) { return take(other->payer, other->user); }
  // For the client that has `slot`, of this quota: how many it may have, and how many more now.
  size_t share_beside(const Slot& slot) const { return share_of(slot->payer); }
  size_t room_beside(const Slot& slot) const;
  bool gave(const Slot& slot) const { return slot->quota == this; }
  size_t used() const { return used_; }
  size_t total() const { return total_; }
  const std::string& advice() const { return advice_; }

 private:
  Result<Slot> take(const Payer& payer, const std::string& user);
  size_t share_of(const Payer& payer) const;

  std::string what_;
  std::string advice_;
  size_t total_ = 0;
  size_t most_for_one_;
  size_t used_ = 0;
  std::map<Payer, Account> accounts_;
};

}  // namespace adbproxy
