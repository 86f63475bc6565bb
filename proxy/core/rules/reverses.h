// Reverses. The device is never told a client's own target, which the adb server would dial on its
// own host. It is pointed at us, and each connection that arrives goes to the rule's owner.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "protocol/rule_command.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {

// Opens the private listeners to which one adb server brings the connections of reverses. What kind
// that server can reach depends on where it runs, which is found out at the first reverse.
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

// A connection reaches us in one of two ways. An adb server brings it to a listener of ours.
// Another adbproxy offers it on our link, and we claim it.
class Reverses final : Fleet::Observer {
 public:
  Reverses(Fleet& fleet, Gate& gate, RuleRegistry& registry) : gate_(gate), registry_(registry) {
    fleet.observe(this);
  }

  // `command` is the text after "reverse:". Gives what a device would answer. Cancelling it can
  // leave a rule on the device.
  Task<std::string> run(std::string command, OwnerPtr owner, DevicePtr device, Patience patience);

 private:
  // These need the device's lock.
  Task<Result<std::string>> execute(const RuleCommand& command, OwnerPtr owner, DevicePtr device,
                                    Patience patience);
  Task<Result<std::string>> add(RulePtr rule, bool rebind, Patience patience);
  Task<Result<std::string>> install(Rule& rule, bool rebind, Patience patience);
  Task<Result<std::string>> point_device(Rule& rule, std::string printed, bool rebind,
                                         Patience patience);
  Task<> displace(RulePtr rule, std::string why, const Owner* by = nullptr);

  Result<Admission> admit(const Rule& rule);
  ReverseListeners& listeners_of(const Rule& rule);

  // For devices behind a link.
  void link_message(const Upstream& from, const LinkMessage& message) override;
  Task<> claim(RulePtr rule, std::string token);
  Task<> give_up(RulePtr rule);
  void devices_changed() override;
  Task<> restore(RulePtr rule);

  Gate& gate_;
  RuleRegistry& registry_;
  std::map<const Upstream*, ReverseListeners> listeners_;
  KeyedMutex deliveries_;  // by rule
  TaskSet tasks_;
};

}  // namespace adbproxy
