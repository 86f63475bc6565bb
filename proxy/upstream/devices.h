// The devices that the upstream has now.
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <vector>

#include "protocol/device_list.h"
#include "protocol/request.h"

namespace adbproxy {

class Upstream;

// One stay of a device in one state. A replug or a reboot makes a new one.
struct Device : DeviceInfo {
  enum class Presence {
    here,
    parked,  // the link is down, and the device may still be behind it
    gone,
  };
  Upstream* upstream = nullptr;
  Presence presence = Presence::here;
  mutable std::optional<std::string> features{};  // once they were read

  bool here() const { return presence == Presence::here; }
  bool gone() const { return presence == Presence::gone; }
};
using DevicePtr = std::shared_ptr<const Device>;

class Devices {
 public:
  explicit Devices(Upstream* upstream) : upstream_(upstream) {}

  // Takes a whole new list. A parked device that is in it comes back, perhaps with another id.
  void update(const std::vector<DeviceInfo>& list);
  void park();
  void forget_parked();

  std::vector<DevicePtr> list() const;

  // The online device that the server would pick, or null where this list cannot tell.
  DevicePtr find(const Selector& selector) const;

 private:
  std::shared_ptr<Device> take_match(const DeviceInfo& info, bool serial_is_shared);

  Upstream* upstream_;
  std::map<uint64_t, std::shared_ptr<Device>> by_id_;
  std::multimap<std::string, DevicePtr> by_serial_;
  std::vector<std::shared_ptr<Device>> parked_;
};

}  // namespace adbproxy
