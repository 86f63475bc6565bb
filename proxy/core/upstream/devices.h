// The devices that the upstream has now.
#pragma once

#include <any>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "protocol/device_list.h"
#include "protocol/request.h"
#include "proxy/core/loop/loop.h"

namespace adbproxy {

class Upstream;

// One stay of a device in one state. A replug or a reboot makes a new Device. Its serial and id are
// those that we list.
struct Device : DeviceInfo {
  enum class Presence {
    here,
    parked,  // its upstream is out of reach, and may still have it
    gone,
  };

  Upstream* upstream = nullptr;
  DeviceInfo origin{};  // as its upstream lists it
  Presence presence = Presence::here;
  Deadline awaited_until = Deadline::never;  // while it is parked
  uint64_t returns = 0;                      // how often it has come back from being parked
  bool is_namesake = false;  // set by a DeviceAccess: its serial stands for another device

  // What was learnt of it, which holds for this stay.
  std::optional<std::string> features{};
  std::string accepted_pick{};  // the last request by which the upstream has picked it
  mutable std::any notes{};     // a DeviceAccess's own

  bool here() const { return presence == Presence::here; }
  bool gone() const { return presence == Presence::gone; }
};
using DevicePtr = std::shared_ptr<Device>;

// Follows one upstream's list, and keeps each Device for as long as its stay lasts.
class Devices {
 public:
  // Where several upstreams share a list, these give a newcomer its serial and its id.
  struct Naming {
    std::function<std::string(const DeviceInfo&)> serial;
    std::function<uint64_t()> id;
  };

  explicit Devices(Upstream* upstream, std::optional<Naming> naming = {})
      : upstream_(upstream), naming_(std::move(naming)) {}

  // Takes a whole new list. A parked device that is in it comes back, perhaps with another id, and
  // one whose serial is in `away` is parked. All others are gone.
  void update(const std::vector<DeviceInfo>& list, const std::set<std::string>& away = {},
              Deadline awaited_until = {});
  void park(Deadline awaited_until);

  std::vector<DevicePtr> list() const;
  // One that its upstream calls `serial`, in any state and even parked. Null if there is none, or
  // only a namesake.
  DevicePtr with_serial(const std::string& serial) const;
  // Those that are listed, with the namesakes.
  std::vector<DevicePtr> all_with_serial(const std::string& serial) const;
  std::vector<DevicePtr> parked() const { return {parked_.begin(), parked_.end()}; }

  // The online device with the upstream's own transport id, or null.
  DevicePtr with_id(uint64_t id) const;
  // The one that the upstream would pick, in any state. Null if there is none, or several.
  DevicePtr select(const Selector& selector) const;

 private:
  DevicePtr take_match(const DeviceInfo& info, bool serial_is_shared);

  DeviceInfo listed_as(const DeviceInfo& info) const;
  void log_arrival(const Device& device);

  Upstream* upstream_;
  std::optional<Naming> naming_;
  std::map<uint64_t, DevicePtr> by_id_;
  std::multimap<std::string, DevicePtr> by_serial_;
  std::vector<DevicePtr> parked_;
  std::set<std::pair<std::string, std::string>> logged_;  // serials and states, since last online
};

}  // namespace adbproxy
