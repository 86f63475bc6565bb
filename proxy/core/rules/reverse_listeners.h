// The private listeners to which an adb server brings the connections of reverses.
#pragma once

#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/rules/reverse_route.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/upstream.h"

namespace adbproxy {

// What kind of listener the server can reach depends on where it runs, which is found out at the
// first reverse.
class ReverseListeners final : public ReverseRoute {
 public:
  ReverseListeners(Upstream& upstream, DeviceAccess& access, Gate& gate)
      : upstream_(upstream), access_(access), gate_(gate) {}

  // If we share the server's network namespace and there is no hook, the listener is an abstract
  // socket with a random name, which a rule left by a crash can never hit again. Otherwise it is a
  // TCP port that accepts only the server's host and ours.
  Task<Status> open(Rule& rule, bool for_hook, OnStream on_stream) override;
  Task<Result<std::string>> target_for(const Rule& rule, std::string printed) override;
  bool is_abandoned(std::string_view target) override;

 private:
  // About the server that runs now. The next may be elsewhere.
  struct Knowledge {
    uint64_t epoch = 0;
    std::optional<bool> shares_network{};
    bool reaches_us = false;
    std::set<uint64_t> scanned_devices{};
    std::set<uint16_t> stale_ports{};  // that a reverse on some device may still lead to
  };
  Knowledge& known();

  Task<Result<bool>> shares_network(DevicePtr device);
  // Fails, naming the fix, unless the server can connect to a listener of ours.
  Task<Status> check_reachable(DevicePtr device);
  Task<> have_server_dial(Address address, Event& given_up);
  Task<> scan_for_stale_ports();
  Result<std::unique_ptr<Listener>> open_port(const Listener::OnAccept& on_accept);

  Upstream& upstream_;
  DeviceAccess& access_;
  Gate& gate_;
  Knowledge known_;
};

}  // namespace adbproxy
