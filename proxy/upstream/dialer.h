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
  Dialer(std::string name, std::vector<Address> addresses)
      : name_(std::move(name)), addresses_(std::move(addresses)) {}

  const std::string& name() const { return name_; }
  const Address& address() const { return addresses_.front(); }
  size_t address_count() const { return addresses_.size(); }
  void set_addresses(std::vector<Address> addresses);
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
  std::vector<Address> addresses_;
  std::deque<Warm> warm_;
};

}  // namespace adbproxy
