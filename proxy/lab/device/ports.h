// The device ports: one listener for each device that is online, or that clients wait for.
#pragma once

#include <cstdint>
#include <list>
#include <map>
#include <memory>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/rules/forwards.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/device/connection.h"
#include "proxy/lab/device/login.h"
#include "proxy/lab/device/port_assignments.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/parts.h"

namespace adbproxy {

// A port belongs to a serial and not to one stay of its device, so clients find it after a reboot.
class Ports final : Fleet::Observer {
 public:
  Ports(const Parts& parts, const Ip& host, PortRange range, std::string port_map, Access access);
  // For `attach`, which offers only the devices that it names to open().
  explicit Ports(const Parts& parts);

  // Gives the address with its port filled in. The port stays open while the device is away.
  Result<Address> open(const std::string& serial, const Address& address);

  // Reads the port map: at the start, and again.
  Status load() { return assignments_.load(); }
  void reload();
  // Stops listening. Connections end with their last stream.
  void stop();
  Task<> wait_until_saved(Deadline deadline) { return assignments_.wait_until_saved(deadline); }

  PortState state_of(const DevicePtr& device) const {
    return exports_.contains(device) ? exports_.at(device) : Export{};
  }

 private:
  // A device that is online.
  struct Export : PortState {
    std::string_view barred;  // why it is not offered for as long as it stays
  };
  struct Port {
    std::unique_ptr<Listener> listener;
    DevicePtr device;        // null while it is away
    Deadline awaited_until;  // by the clients that it had
  };

  void devices_changed() override;
  Status listen(const std::string& serial, const Address& address);
  Status offer(const DevicePtr& device, Export& entry);
  std::string_view reason_to_bar(const DevicePtr& device) const;
  bool is_own_port(const Device& device) const;
  void close_ports();
  void accept(const std::string& serial, Socket socket, const Ip& peer);
  Task<> serve(std::string serial, Socket socket, Admission admission);
  Task<DevicePtr> await_device(const std::string& serial, const Client& client,
                               const Stream& stream);
  void review(Connection& connection) const;

  const Parts& parts_;
  Ip host_;
  PortAssignments assignments_;
  Access access_;
  bool offers_all_ = true;
  bool stopping_ = false;
  uint64_t logins_ = 0;
  std::map<DevicePtr, Export> exports_;
  std::map<std::string, Port> ports_;  // by serial
  std::list<Connection*> connections_;
  Timer retry_{[this] { devices_changed(); }};
  TaskSet tasks_;
};

}  // namespace adbproxy
