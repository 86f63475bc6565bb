// A job's `adb connect` to its own phone's other address, as after `adb tcpip`.
#pragma once

#include <map>
#include <string>
#include <string_view>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/server/router.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/fleet.h"

namespace adbproxy {

// Nobody dials that address, since the lab would list the phone twice. It becomes a second name of
// the leased device, for this job alone.
class PhoneAliases {
 public:
  explicit PhoneAliases(Fleet& fleet) : fleet_(fleet) {}

  // Gives adb's answer, if a phone of the job says that it listens at `address`.
  Task<Result<std::string>> connect(Client job, std::string address);
  // False if it is no alias.
  bool disconnect(std::string_view address) {
    return aliases_.erase(with_default_port(address)) > 0;
  }
  void resolve(Selector& selector) const;

 private:
  Task<bool> has_ip(Client job, DevicePtr device, Ip ip);

  Fleet& fleet_;
  std::map<std::string, DeviceKey> aliases_;
};

}  // namespace adbproxy
