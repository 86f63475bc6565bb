// The consoles of emulators, for those who may use them.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/relay/relay.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/common/watched_file.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/fleet.h"

namespace adbproxy {

// The proxy beside the emulator logs in and filters the commands, so the token never leaves that
// host and no client can go round the filter. Every other proxy only passes the stream on.
class Consoles final : Fleet::Observer {
 public:
  Consoles(Fleet& fleet, Gate& gate, Relays& relays)
      : fleet_(fleet), gate_(gate), relays_(relays) {}

  // Until then, the consoles on this host stay closed.
  Status use_token_file(std::string path);
  std::optional<WatchedFile> token_file;

  // Gives each emulator of a lab a console port on this host, and names it after that port.
  //
  // Tools take the N of `emulator-N` from anywhere in a serial, and dial that port on their own
  // host. So under any name that has its own port in it, a lab's emulator would be mistaken for a
  // local one.
  //
  // `adb emu` succeeds whatever a console answers, and device lists fail if it cannot connect. So
  // where the lab has no consoles, tools must not take the device for an emulator at all: it gets a
  // name such as `west.emu-5554`, and no port.
  void give_ports();

  // For the reply to a probe: words between commas, which say where our emulators have no console.
  std::string gaps() const;

  // The stream begins with the greeting. `admission` is that of the client's connection.
  // For a leased emulator it waits through an outage, as any command does.
  Task<Result<BufferedStream>> open(Client client, DevicePtr device, Admission& admission,
                                    Patience patience);

 private:
  Task<Result<BufferedStream>> log_in(uint16_t port) const;

  bool lacks_console(const DeviceKey& key) const;
  std::string name_for(const DeviceKey& key, std::string usual_name);
  Status listen(const DeviceKey& key);
  Task<> serve(DeviceKey key, BufferedStream connection, Ip peer);
  void devices_changed() override;

  Fleet& fleet_;
  Gate& gate_;
  Relays& relays_;
  std::string token_;
  // On 127.0.0.1, and on ::1 if there is one. Kept by key, a name outlasts reboots and outages.
  std::map<DeviceKey, std::array<std::unique_ptr<Listener>, 2>> ports_;
  TaskSet tasks_;
};

}  // namespace adbproxy
