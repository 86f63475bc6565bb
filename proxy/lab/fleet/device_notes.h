// What the lab knows of a device, besides its line in the list.
#pragma once

#include <any>
#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <utility>

#include "proxy/core/gate/client.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/link/lab_upstream.h"

namespace adbproxy {

// It holds for one stay of the device.
struct DeviceNotes {
  std::shared_ptr<const Properties> properties;  // null until they were read
  bool lacks_cache = false;  // although its upstream, a hub, has one for other devices
  Client last_client;
  std::string last_hubs_user;  // for whom that client acted, if it is a hub
  int64_t last_used = 0;       // in wall_ms()
  int64_t reboot_asked = 0;    // in now_ms(): the last request that may have rebooted it
};

inline DeviceNotes& notes_of(const Device& device) {
  auto* notes = std::any_cast<DeviceNotes>(&device.notes);
  return notes != nullptr ? *notes : device.notes.emplace<DeviceNotes>();
}

inline const std::shared_ptr<const Properties>& properties_of(const Device& device) {
  return notes_of(device).properties;
}

// A device across its stays: its upstream, and its serial there.
using DeviceKey = std::pair<const LabUpstream*, std::string>;
inline DeviceKey key_of(const Device& device) {
  return {upstream_of(device), device.origin.serial};
}

// Where the server dials for a network device or an emulator, in one spelling. Empty for others.
std::string endpoint_of(std::string_view serial);

inline bool is_in_reach(const Device& device) {
  return device.here() && !device.upstream->outage();
}

}  // namespace adbproxy
