// The private listeners to which an adb server brings the connections of reverses.
#pragma once

#include "proxy/gate/gate.h"
#include "proxy/net/listener.h"
#include "proxy/upstream/upstream.h"

namespace adbproxy {

// Opens them for one adb server. What kind that server can reach depends on where it runs, which is
// found out at the first reverse.
class ReverseListeners {
 public:
  ReverseListeners(Upstream& upstream, Gate& gate) : upstream_(upstream), gate_(gate) {}

  // Beside the server it is an abstract socket with a random name, which a rule left by a crash can
  // never hit again. Elsewhere, or for a hook to lead to, it is a TCP port for the server alone.
  Task<Result<std::unique_ptr<Listener>>> open(DevicePtr device, bool for_hook,
                                               Listener::OnAccept on_accept);

  // Fails, naming the fix, unless the server can connect to a listener of ours.
  Task<Status> check_reachable(DevicePtr device);

  // Whether `target` was such a listener on this host, of an adbproxy that is gone.
  bool is_abandoned(std::string_view target);

 private:
  // About the server that runs now. The next may be elsewhere.
  struct Knowledge {
    uint64_t epoch = 0;
    std::optional<bool> shares_network{};
    bool reaches_us = false;
    std::set<uint64_t> scanned_devices{};
    std::set<uint16_t> stale_ports{};  // that reverses from before our time lead to
  };
  Knowledge& known();

  Task<Result<bool>> shares_network(DevicePtr device);
  Task<> have_server_dial(Address address, Event& given_up);
  Task<> scan_for_stale_ports();
  Result<std::unique_ptr<Listener>> open_port(const Listener::OnAccept& on_accept);

  Upstream& upstream_;
  Gate& gate_;
  Knowledge known_;
};

}  // namespace adbproxy
