// Forwards. Each is a listener of ours, whose connections open its target on the device. The adb
// server's own forwards would listen on its host's loopback, where no remote client can reach them.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "protocol/result.h"
#include "protocol/rule_command.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/relay/relay.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/devices.h"

namespace adbproxy {

// Empty unless it is given.
struct PortRange {
  uint16_t first = 1;
  uint16_t last = 0;
  bool contains(uint16_t port) const { return port >= first && port <= last; }
};

// The port opens on this host, at the address that the client dialled: after `adb -H lab forward
// tcp:8000 ...`, the client connects to lab:8000. Clients who forward the same port share its
// listener, and a connection's address tells whose rule it follows.
class Forwards {
 public:
  // No forward may take a `reserved` port.
  Forwards(DeviceAccess& access, Gate& gate, Relays& relays, RuleRegistry& registry,
           PortRange reserved)
      : access_(access), gate_(gate), relays_(relays), registry_(registry), reserved_(reserved) {}

  // Gives the server's reply. `dialled` is our address as the client knows it, and `device` is
  // needed only to add.
  Task<Result<std::string>> run(RuleCommand command, OwnerPtr owner, Ip dialled, DevicePtr device,
                                Patience patience);

 private:
  Task<Result<std::string>> add(RulePtr rule, bool rebind, Ip dialled);
  Status bind(Rule& rule, const Ip& dialled);
  Status bind_port(Rule& rule, const std::vector<Ip>& hosts, uint16_t port);
  Status listen(Rule& rule, const Address& address);
  void accept(const Listener& listener, const Ip& peer, Socket socket);
  Task<> connect(const Rule& rule, BufferedStream client, Admission admission);

  DeviceAccess& access_;
  Gate& gate_;
  Relays& relays_;
  RuleRegistry& registry_;
  PortRange reserved_;
  TaskSet tasks_;
};

}  // namespace adbproxy
