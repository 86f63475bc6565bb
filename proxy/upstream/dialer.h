// Makes connections to the upstream, and keeps a few ready when it is far away.
#pragma once

#include <deque>
#include <string>
#include <vector>

#include "proxy/loop/sync.h"
#include "proxy/net/socket.h"

namespace adbproxy {

// What the upstream of -u is called among labs.
constexpr std::string_view kOwnLab = "local";

// The value of -u or --lab.
struct Destination {
  std::string address;  // as the user typed it
  SocketSpec spec;
  std::string lab{};  // its name; empty for -u
};

class Dialer {
 public:
  explicit Dialer(SocketSpec spec) : spec_(std::move(spec)) {}

  // Finds the addresses anew. While the resolver fails or is slow, the old ones stay.
  Task<Status> look_up();
  // Once look_up() has succeeded.
  const Address& address() const { return addresses_.front(); }
  size_t address_count() const { return addresses_.size(); }
  bool has(const Ip& ip) const;
  // Passes over `failed`, unless someone already has.
  void try_next_address(const Ip& failed);

  Result<Socket> dial();

  // While on, each call also replaces a ready connection that has grown old.
  void keep_warm(bool on);

 private:
  struct Warm {
    Socket socket;
    Deadline expiry;
  };
  Task<> find_addresses();
  void top_up();

  SocketSpec spec_;
  std::vector<Address> addresses_;
  Error lookup_failure_;
  Event looked_up_;
  Task<> lookup_;  // one at a time, however slow
  std::deque<Warm> warm_;
};

}  // namespace adbproxy
