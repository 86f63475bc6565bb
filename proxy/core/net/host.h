// The addresses of a name, of which the one that works is kept in front.
#pragma once

#include <functional>
#include <optional>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"

namespace adbproxy {

class Host {
 public:
  explicit Host(SocketSpec spec, std::vector<Address> known = {})
      : spec_(std::move(spec)), addresses_(std::move(known)) {}

  const SocketSpec& spec() const { return spec_; }
  // Finds the addresses anew. While the resolver fails or is slow, the old ones stay.
  Task<Status> look_up();
  // Once look_up() has succeeded.
  const Address& address() const { return trial_ ? *trial_ : addresses_.front(); }
  std::optional<Ip> current_ip() const;  // nothing before that
  bool has(const Ip& ip) const;

  // Runs `attempt` for one address after another, until one works or all have failed. The next
  // begins when the last has failed or has had a moment, so a silent address costs little. Each
  // must take its address() before it first waits. Gives the failure of the first address, or that
  // of look_up() if there is none.
  template <class T>
  Task<Result<T>> try_each_address(std::function<Task<Result<T>>()> attempt) {
    std::vector<Address> addresses = addresses_;
    std::optional<Result<T>> success;
    Error first_failure = lookup_failure_;
    size_t failures = 0;
    Event ended;
    std::function run = [&](size_t index) -> Task<> {
      trial_ = addresses[index];
      auto trying = attempt();
      trial_.reset();
      auto outcome = co_await trying;
      ended.notify();
      if (!outcome) failures++;
      if (!outcome && index == 0) first_failure = outcome.error();
      if (!outcome || success) co_return;
      prefer(addresses[index].ip());
      success.emplace(std::move(outcome));
    };
    std::vector<Task<>> attempts;
    while (!success && failures < addresses.size()) {
      if (attempts.size() < addresses.size()) attempts.push_back(run(attempts.size()));
      Deadline next = attempts.size() < addresses.size() ? after(kHeadStart) : Deadline::never;
      if (!success && failures < attempts.size()) co_await ended.wait(next);
    }
    if (success) co_return std::move(*success);
    co_return first_failure;
  }

 private:
  static constexpr Duration kHeadStart = 250ms;  // as RFC 8305 advises

  Task<> find_addresses();
  void prefer(const Ip& ip);

  SocketSpec spec_;
  std::vector<Address> addresses_;
  std::optional<Address> trial_;  // while an attempt begins
  Error lookup_failure_;
  Event looked_up_;
  Task<> lookup_;  // one at a time, however slow
};

}  // namespace adbproxy
