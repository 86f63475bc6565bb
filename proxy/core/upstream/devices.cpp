#include "proxy/core/upstream/devices.h"

#include <algorithm>
#include <cstdlib>
#include <string_view>

#include "proxy/core/loop/log.h"

namespace adbproxy {
namespace {

void set_parked(Device& device, Deadline awaited_until) {
  if (device.here()) device.awaited_until = awaited_until;
  device.presence = Device::Presence::parked;
}

}  // namespace

DevicePtr Devices::take_match(const DeviceInfo& info, bool serial_is_shared) {
  auto same = [&](const DevicePtr& device) {
    return device && device->origin.serial == info.serial && device->state == info.state;
  };
  if (auto known = by_id_.find(info.id); known != by_id_.end() && same(known->second)) {
    return by_id_.extract(known).mapped();
  }
  // Only the id tells two devices with one serial apart.
  bool needs_id = serial_is_shared || std::ranges::count_if(parked_, same) > 1;
  auto parked = std::ranges::find_if(parked_, [&](const DevicePtr& device) {
    return same(device) && (!needs_id || device->origin.id == info.id);
  });
  return parked == parked_.end() ? nullptr : std::move(*parked);
}

// A device keeps its name and id through changes of state, and its id through an outage too.
DeviceInfo Devices::listed_as(const DeviceInfo& info) const {
  if (!naming_) return info;
  auto same = [&](const DevicePtr& device) {
    return device && device->origin.id == info.id && device->origin.serial == info.serial;
  };
  DeviceInfo listed = info;
  if (auto known = by_id_.find(info.id); known != by_id_.end() && same(known->second)) {
    listed.serial = known->second->serial;
    listed.id = known->second->id;
  } else {
    auto parked = std::ranges::find_if(parked_, same);
    listed.serial = naming_->serial(info);
    listed.id = parked == parked_.end() ? naming_->id() : (*parked)->id;
  }
  return listed;
}

void Devices::update(const std::vector<DeviceInfo>& list, const std::set<std::string>& away,
                     Deadline awaited_until) {
  std::map<uint64_t, DevicePtr> next;
  std::vector<DevicePtr> arrivals;
  std::map<std::string_view, int> namesakes;
  for (const DeviceInfo& info : list) namesakes[info.serial]++;
  by_serial_.clear();
  for (const DeviceInfo& info : list) {
    if (next.contains(info.id)) continue;
    DeviceInfo listed = listed_as(info);
    auto device = take_match(info, !info.has_serial() || namesakes[info.serial] > 1);
    if (!device) arrivals.push_back(device = std::make_shared<Device>());
    if (!device->here()) {
      uint64_t returns = device->returns + 1;
      *device = {};  // it may have rebooted meanwhile
      device->returns = returns;
    }
    static_cast<DeviceInfo&>(*device) = std::move(listed);
    device->upstream = upstream_;
    device->origin = info;
    next[info.id] = device;
    by_serial_.emplace(info.serial, device);
  }
  for (auto& [id, device] : std::exchange(by_id_, std::move(next))) parked_.push_back(device);
  std::erase_if(parked_, [&](const DevicePtr& device) {
    if (!device) return true;
    set_parked(*device, awaited_until);
    if (away.contains(device->origin.serial)) return false;
    device->presence = Device::Presence::gone;
    if (device->online()) log::info("device {} went", device->serial);
    return true;
  });
  for (const DevicePtr& device : arrivals) log_arrival(*device);
}

// adb lists a phone that hangs anew every few seconds, as offline.
void Devices::log_arrival(const Device& device) {
  constexpr size_t kMaxLogged = 1000;
  if (device.online()) {
    std::erase_if(logged_, [&](const auto& entry) { return entry.first == device.serial; });
    return log::info("device {} came: state {}, transport id {}", device.serial, device.state,
                     device.id);
  }
  if (logged_.size() >= kMaxLogged) logged_.clear();
  if (logged_.emplace(device.serial, device.state).second)
    log::info("device {} is {}", device.serial, device.state);
}

void Devices::park(Deadline awaited_until) {
  for (auto& [id, device] : std::exchange(by_id_, {})) {
    set_parked(*device, awaited_until);
    parked_.push_back(device);
  }
  by_serial_.clear();
}

std::vector<DevicePtr> Devices::list() const {
  std::vector<DevicePtr> devices;
  for (const auto& [serial, device] : by_serial_) devices.push_back(device);
  return devices;
}

DevicePtr Devices::with_serial(const std::string& serial) const {
  auto is_it = [&](const DevicePtr& device) {
    return device && device->origin.serial == serial && !device->is_namesake;
  };
  for (auto [next, end] = by_serial_.equal_range(serial); next != end; ++next) {
    if (is_it(next->second)) return next->second;
  }
  auto parked = std::ranges::find_if(parked_, is_it);  // update() leaves holes while it runs
  return parked == parked_.end() ? nullptr : *parked;
}

std::vector<DevicePtr> Devices::all_with_serial(const std::string& serial) const {
  std::vector<DevicePtr> devices;
  for (auto [next, end] = by_serial_.equal_range(serial); next != end; ++next)
    devices.push_back(next->second);
  return devices;
}

DevicePtr Devices::with_id(uint64_t id) const {
  auto place = by_id_.find(id);
  return place != by_id_.end() && place->second->online() ? place->second : nullptr;
}

DevicePtr Devices::select(const Selector& selector) const {
  if (selector.by == Selector::By::id)
    return by_id_.contains(selector.id) ? by_id_.at(selector.id) : nullptr;
  if (by_serial_.count(selector.serial) == 1 && selector.by == Selector::By::serial)
    return by_serial_.find(selector.serial)->second;
  DevicePtr found;
  for (const auto& [id, device] : by_id_) {
    if (matches(device->origin, selector) && std::exchange(found, device)) return nullptr;
  }
  return found;
}

}  // namespace adbproxy
