// Gives each emulator of a lab a console port on this host, and names it after that port.
#pragma once

#include "proxy/host/consoles.h"

namespace adbproxy {

// Tools take the N of `emulator-N` from anywhere in a serial, and dial that port on their own host.
// So under any name that has its own port in it, a lab's emulator would be mistaken for a local
// one. The port exists even if the lab serves no consoles, and then says so.
class ConsolePorts final : Fleet::Observer {
 public:
  ConsolePorts(const Core& core, Consoles& consoles);

 private:
  std::string name_for(const DeviceKey& key, std::string usual_name);
  Status listen(const DeviceKey& key);
  Task<> serve(DeviceKey key, BufferedSocket connection, Ip peer);
  void devices_changed() override;

  const Core& core_;
  Consoles& consoles_;
  // On 127.0.0.1, and on ::1 if there is one. Kept by key, a name outlasts reboots and outages.
  std::map<DeviceKey, std::array<std::unique_ptr<Listener>, 2>> ports_;
  TaskSet tasks_;
};

}  // namespace adbproxy
