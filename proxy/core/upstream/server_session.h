// The session with an adb server: each conversation is a connection of its own.
#pragma once

#include <optional>
#include <string_view>

#include "protocol/result.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/session.h"

namespace adbproxy {

class Upstream;

// The oldest version of the adb server that we work with, and the one that we speak.
constexpr int kServerVersion = 41;

class ServerSession final : public Session {
 public:
  explicit ServerSession(Upstream& upstream) : upstream_(upstream) {}

  Task<Result<UpstreamConnection>> connect() override;
  void disconnect(Devices& devices, const Error& cause) override;
  Task<Status> ping() override;
  void take_list(Devices& devices, std::string_view text) override;
  Task<Result<UpstreamConnection>> open() override;
  Error loss() const override;

  // These hold from connect() on.
  const Address& address() const { return address_; }
  // Our address as the server sees it, NAT aside.
  const Ip& own_ip() const { return own_ip_; }
  // Or at the far end of a tunnel that begins here.
  bool is_on_this_host() const { return address_.ip().is_loopback(); }
  // How many files the server may open. Nothing unless /proc shows its process.
  const std::optional<size_t>& file_limit() const { return file_limit_; }
  void read_file_limit();

 private:
  Upstream& upstream_;
  Address address_;
  Ip own_ip_;
  std::optional<size_t> file_limit_;
};

}  // namespace adbproxy
