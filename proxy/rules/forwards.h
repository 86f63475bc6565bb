// Forwards. Each is a listener of ours, whose connections open its target on the device.
#pragma once

#include "proxy/fleet/fleet.h"
#include "proxy/relay/relay.h"
#include "proxy/rules/forward_ports.h"
#include "proxy/rules/registry.h"

namespace adbproxy {

class Forwards final : Fleet::Observer {
 public:
  // No forward may take a `reserved` port.
  Forwards(Fleet& fleet, Gate& gate, Relays& relays, RuleRegistry& registry, PortRange reserved);

  // Gives the server's reply. `dialled` is our address as the client knows it, and `device` is
  // needed only to add.
  Task<Result<std::string>> run(RuleCommand command, OwnerPtr owner, Ip dialled, DevicePtr device,
                                Patience patience);

  // Removes the rules that have a reason to end.
  void sweep();
  std::vector<const Rule*> rules() const;

 private:
  struct Forward : Rule {
    ForwardPorts::Binding binding;
  };
  using Key = std::pair<Ip, std::string>;  // client and source
  using Table = std::map<Key, Forward>;

  Task<Result<std::string>> add(const RuleCommand& command, OwnerPtr owner, Ip dialled,
                                DevicePtr device);
  Task<Status> swap_hooks(const Forward* old, const Forward& forward);
  Task<> remove(Table::iterator place, std::string_view why);
  Task<> remove_ended(Key key);
  std::string list(const Ip& client) const;

  void accept(const ForwardPorts::Arrival& arrival, Socket socket);
  Task<> connect(BufferedSocket client, Admission admission, OwnerPtr owner, DevicePtr device,
                 std::string target);

  void devices_changed() override { sweep(); }

  Fleet& fleet_;
  Gate& gate_;
  Relays& relays_;
  RuleRegistry& registry_;
  ForwardPorts ports_;
  Table table_;
  TaskSet tasks_;
};

}  // namespace adbproxy
