// Who is asking, and the limits that all who ask share.
#pragma once

#include "proxy/net/address.h"

namespace adbproxy {

// Whom a connection, a rule or a lease belongs to.
struct Client {
  Ip address;
  std::string user{};  // a key's comment, or a link's number
  std::string link{};  // the secret name of the link that it acts for
  std::string key{};   // the fingerprint that it proved on the TLS port
  // The one that it proved on a device port. Unlike a key holder, it still acts for its address.
  std::string port_key{};

  std::string text() const {
    return user.empty() ? address.text() : fmt::format("{} ({})", address.text(), user);
  }
  auto operator<=>(const Client&) const = default;
};

// Ends what clients have open, on every front door.
struct Eviction {
  std::function<bool(const Client&, std::string_view serial)> hits;
  std::string_view why;  // a literal
};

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
