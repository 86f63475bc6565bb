// The addresses of a name, of which the one that works is kept in front.
#pragma once

#include <algorithm>
#include <functional>
#include <optional>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"

namespace adbproxy {

class Host {
 public:
  explicit Host(SocketSpec spec) : spec_(std::move(spec)) {}

  const SocketSpec& spec() const { return spec_; }
  // Finds the addresses anew. While the resolver fails or is slow, the old ones stay.
  Task<Status> look_up();
  // Once look_up() has succeeded.
  const Address& address() const { return addresses_.front(); }
  std::optional<Ip> current_ip() const;  // nothing before that
  bool has(const Ip& ip) const;

  // Repeats `attempt`, with the next address() each time, until it works or all have failed. It
  // then gives the first failure, or that of look_up() if there is no address.
  template <class T>
  Task<Result<T>> try_each_address(std::function<Task<Result<T>>()> attempt) {
    std::optional<Error> first_failure;
    for (size_t left = addresses_.size(); left > 0; left--) {
      Ip tried = address().ip();
      auto outcome = co_await attempt();
      if (outcome) co_return std::move(outcome);
      if (!first_failure) first_failure = outcome.error();
      // Another task may have moved on already.
      if (address().ip() == tried)
        std::rotate(addresses_.begin(), addresses_.begin() + 1, addresses_.end());
    }
    co_return first_failure.value_or(lookup_failure_);
  }

 private:
  Task<> find_addresses();

  SocketSpec spec_;
  std::vector<Address> addresses_;
  Error lookup_failure_;
  Event looked_up_;
  Task<> lookup_;  // one at a time, however slow
};

}  // namespace adbproxy
