// Which device does this client mean, and may it use it?
#pragma once

#include <optional>
#include <string_view>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/fleet.h"

namespace adbproxy {

class DeviceResolver {
 public:
  DeviceResolver(Fleet& fleet, const Client& client) : fleet_(fleet), client_(client) {}

  // The device that `selector` means now, in any state. Null if there is none. It fails if there
  // are several, or if the selector names one that someone else holds.
  Result<DevicePtr> select(const Selector& selector) const;
  // The same, but it asks around for a reason before it fails.
  Task<Result<DevicePtr>> find_in_any_state(Selector selector);
  Task<Result<DevicePtr>> find(Selector selector);

  // The error that names the holder, if `selector` names a device that is held here or at a lab.
  Task<std::optional<Error>> find_holder(Selector selector);

  // The device of a job that goes by this name, whether it is listed or not.
  std::optional<DeviceKey> find_own(std::string_view name) const;

  // The error that names the holder, if connecting to `address` would give a held device a second
  // name. A host's name can still do that.
  std::optional<Error> find_alias(std::string_view address) const;

 private:
  std::optional<Error> blame_leases() const;
  Result<DevicePtr> blame_holder(const Selector& selector) const;
  std::optional<Error> blame_outage(const Selector& selector) const;
  Task<Result<DevicePtr>> ask_around(Selector selector);

  Fleet& fleet_;
  const Client& client_;
};

}  // namespace adbproxy
