// Makes connections to one destination, whose name may have several addresses.
#pragma once

#include <algorithm>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/task.h"
#include "proxy/net/address.h"
#include "proxy/net/buffered_stream.h"
#include "proxy/net/tls.h"

namespace adbproxy {

// What the upstream of -u is called among labs.
constexpr std::string_view kOwnLab = "local";

// The value of -u or --lab.
struct Destination {
  std::string address;  // as the user typed it
  SocketSpec spec;
  std::string lab{};  // its name; empty for -u
  std::string fingerprint{};
  TlsContext::Pointer tls{};  // with a fingerprint, once our key is loaded
  std::string own_key_line{};
};

// A wrong port hangs up at once. A lab that does so later than this is making room for others.
constexpr Duration kRefusalTime = 800ms;

class Dialer {
 public:
  explicit Dialer(const Destination& destination)
      : spec_(destination.spec), tls_(destination.tls) {}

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

  // To address(). A plain connection may still fail at its first write, which must follow at once.
  Task<Result<BufferedStream>> dial();
  // The same, and it has been accepted.
  Task<Result<BufferedStream>> connect();
  // That for each address in turn, after a new look at the name.
  Task<Result<BufferedStream>> connect_to_any();

 private:
  Task<> find_addresses();

  SocketSpec spec_;
  TlsContext::Pointer tls_;
  std::vector<Address> addresses_;
  Error lookup_failure_;
  Event looked_up_;
  Task<> lookup_;  // one at a time, however slow
};

}  // namespace adbproxy
