#include "proxy/lab/fleet/port_pins.h"

#include <algorithm>
#include <utility>
#include <vector>

#include "proxy/core/upstream/devices.h"

namespace adbproxy {

void PortPins::pin(const DeviceKey& key, const std::string& usb) {
  if (!usb.empty()) mark_namesakes(key, pins_.try_emplace(key, Pin{usb}).first->second);
}

bool PortPins::unpin(const DeviceKey& key) {
  pins_.erase(key);
  bool had_any = false;
  for (const DevicePtr& device : key.first->devices().all_with_serial(key.second))
    had_any |= std::exchange(device->is_namesake, false);
  return had_any;
}

void PortPins::update() {
  for (auto& [key, pin] : pins_) mark_namesakes(key, pin);
}

// A phone that has left its port may have been plugged into another. That is believed if just one
// phone could be it.
void PortPins::mark_namesakes(const DeviceKey& key, Pin& pin) {
  std::vector<DevicePtr> listed = key.first->devices().all_with_serial(key.second);
  auto own = std::ranges::find(listed, pin.usb, &Device::path);
  auto may_be_own = [&](const DevicePtr& device) { return !pin.others.contains(device->path); };
  if (own == listed.end() && std::ranges::count_if(listed, may_be_own) == 1) {
    own = std::ranges::find_if(listed, may_be_own);
    pin.usb = (*own)->path;
  }
  for (const DevicePtr& device : listed) {
    device->is_namesake = device->path != pin.usb;
    // An offline entry can be what is left of a phone that has just been moved.
    if (device->is_namesake && own != listed.end() && (*own)->online())
      pin.others.insert(device->path);
  }
}

}  // namespace adbproxy
