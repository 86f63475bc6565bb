// Makes connections to the upstream, and keeps a few ready when it is far away.
#pragma once

#include <deque>
#include <string>
#include <vector>

#include "proxy/net/socket.h"

namespace adbproxy {

class Dialer {
 public:
  // `name` is the address as the user typed it.
  Dialer(std::string name, SocketSpec spec) : name_(std::move(name)), spec_(std::move(spec)) {}

  const std::string& name() const { return name_; }
  // Finds the addresses anew. While the resolver fails or is slow, the old ones stay.
  Task<Status> look_up();
  // Once look_up() has succeeded.
  const Address& address() const { return addresses_.front(); }
  size_t address_count() const { return addresses_.size(); }
  bool has(const Ip& ip) const;
  void try_next_address();

  Result<Socket> dial();

  // While on, each call also replaces a ready connection that has grown old.
  void keep_warm(bool on);

 private:
  struct Warm {
    Socket socket;
    Deadline expiry;
  };
  void top_up();

  std::string name_;
  SocketSpec spec_;
  std::vector<Address> addresses_;
  std::optional<Task<Result<std::vector<Address>>>> lookup_;  // one at a time, however slow
  std::deque<Warm> warm_;
};

}  // namespace adbproxy
