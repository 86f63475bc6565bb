// Ties each leased USB phone to its port, since cheap phones share their serials. Any other phone
// with that serial is marked as a namesake, which nobody may use.
#pragma once

#include <map>
#include <set>
#include <string>

#include "proxy/lab/fleet/device_notes.h"

namespace adbproxy {

class PortPins {
 public:
  // `usb` is a path as adb lists it. It does nothing for an empty one, or for a pinned phone.
  void pin(const DeviceKey& key, const std::string& usb);
  // True if that has freed a namesake.
  bool unpin(const DeviceKey& key);
  // After each change to a list of devices, before anyone reads it.
  void update();

 private:
  struct Pin {
    std::string usb;
    std::set<std::string> others{};  // the ports at which a namesake was seen beside the phone
  };
  static void mark_namesakes(const DeviceKey& key, Pin& pin);

  std::map<DeviceKey, Pin> pins_;
};

}  // namespace adbproxy
