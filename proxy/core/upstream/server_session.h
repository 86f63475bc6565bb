// What is particular to an upstream that is a stock adb server.
#pragma once

#include <optional>

#include "proxy/core/net/address.h"

namespace adbproxy {

// The oldest version of the adb server that we work with, and the one that we speak.
constexpr int kServerVersion = 41;

class AdbServer {
 public:
  // `own_ip` is our address as the server sees it, NAT aside.
  AdbServer(const Address& address, const Ip& own_ip) : address_(address), own_ip_(own_ip) {
    read_file_limit();
  }

  const Address& address() const { return address_; }
  const Ip& own_ip() const { return own_ip_; }
  // Or at the far end of a tunnel that begins here.
  bool is_on_this_host() const { return address_.ip().is_loopback(); }

  // How many files it may open. Nothing unless /proc shows its process.
  const std::optional<size_t>& file_limit() const { return file_limit_; }
  void read_file_limit();

 private:
  Address address_;
  Ip own_ip_;
  std::optional<size_t> file_limit_;
};

}  // namespace adbproxy
