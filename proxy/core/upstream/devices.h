// The devices that the upstream has now.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/device_list.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/loop.h"
#include "proxy/lab/fleet/want.h"

namespace adbproxy {

class Upstream;

// How long a leased device's lab may be away before its holder's commands fail: the minute for
// which the lease stands, and the time to link again.
constexpr Duration kOutageTime = 75s;

// Where the server dials for a network device or an emulator, in one spelling. Empty for others.
std::string endpoint_of(std::string_view serial);

// One stay of a device in one state. A replug or a reboot makes a new one. Its serial and id are
// those that we list.
struct Device : DeviceInfo {
  enum class Presence {
    here,
    parked,  // the link is down, and the device may still be behind it
    gone,
  };
  Upstream* upstream = nullptr;
  DeviceInfo origin{};  // as its upstream lists it
  Presence presence = Presence::here;
  Deadline awaited_until = Deadline::never;  // while it is parked
  uint64_t returns = 0;                      // how often it has come back from that

  bool here() const { return presence == Presence::here; }
  bool gone() const { return presence == Presence::gone; }

  // What was learnt of it, which holds for this stay. Each is empty until then.
  const std::optional<std::string>& features() const { return features_; }
  const std::shared_ptr<const Properties>& properties() const { return properties_; }
  void learn_features(std::string features) { features_ = std::move(features); }
  void learn_properties(std::shared_ptr<const Properties> read) { properties_ = std::move(read); }
  // Its upstream, a hub, can have a cache for other devices.
  bool lacks_cache() const { return lacks_cache_; }
  void learn_lack_of_cache() { lacks_cache_ = true; }

  void note_use(const Client& client);
  const Client& last_user() const { return last_user_; }
  int64_t last_used() const { return last_used_; }  // in wall_ms(), or 0

 private:
  std::optional<std::string> features_;
  std::shared_ptr<const Properties> properties_;
  bool lacks_cache_ = false;
  Client last_user_;
  int64_t last_used_ = 0;
};
using DevicePtr = std::shared_ptr<Device>;

// A device across its stays: its upstream, and its serial there.
using DeviceKey = std::pair<const Upstream*, std::string>;
inline DeviceKey key_of(const Device& device) { return {device.upstream, device.origin.serial}; }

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
  // one that is `away` is parked. All others are gone.
  void update(const std::vector<DeviceInfo>& list, const std::set<std::string>& away = {});
  // The leased ones are awaited until then.
  void park(Deadline awaited_until);

  std::vector<DevicePtr> list() const;
  // One that its upstream calls `serial`, in any state and even parked. Null if there is none.
  DevicePtr with_serial(const std::string& serial) const;
  std::vector<DevicePtr> parked() const { return {parked_.begin(), parked_.end()}; }

  // The online device with the upstream's own transport id, or null.
  DevicePtr with_id(uint64_t id) const;

 private:
  DevicePtr take_match(const DeviceInfo& info, bool serial_is_shared);

  DeviceInfo listed_as(const DeviceInfo& info) const;

  Upstream* upstream_;
  std::optional<Naming> naming_;
  std::map<uint64_t, DevicePtr> by_id_;
  std::multimap<std::string, DevicePtr> by_serial_;
  std::vector<DevicePtr> parked_;
};

}  // namespace adbproxy
