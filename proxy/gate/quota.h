// A limit that all clients share.
#pragma once

#include <map>
#include <memory>
#include <string>
#include <utility>

#include "protocol/result.h"
#include "proxy/net/address.h"

namespace adbproxy {

// A limit on something, of which one address gets three quarters at most.
class Quota {
  struct Account {
    Quota* quota;
    Ip client;
    size_t used = 0;
  };
  struct Release {
    void operator()(Account* account) const;
  };

 public:
  // Counts against the quota while it lives.
  using Slot = std::unique_ptr<Account, Release>;

  // `what` names the things counted, and `advice` says how to get more.
  Quota(std::string what, std::string advice, size_t total, size_t most_for_one = SIZE_MAX)
      : what_(std::move(what)), most_for_one_(most_for_one) {
    resize(total, std::move(advice));
  }
  Quota(const Quota&) = delete;

  // Slots that are taken stay so.
  void resize(size_t total, std::string advice);

  Result<Slot> take(const Ip& client);
  size_t used() const { return used_; }
  size_t total() const { return total_; }

 private:
  std::string what_;
  std::string advice_;
  size_t total_ = 0;
  size_t most_for_one_;
  size_t used_ = 0;
  std::map<Ip, Account> accounts_;
};

}  // namespace adbproxy
