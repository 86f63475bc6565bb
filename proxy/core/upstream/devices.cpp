#include "proxy/core/upstream/devices.h"

#include <algorithm>
#include <cstdlib>

#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/net/address.h"

namespace adbproxy {
namespace {

void set_parked(Device& device, Deadline awaited_until) {
  if (device.here()) device.awaited_until = awaited_until;
  device.presence = Device::Presence::parked;
}

}  // namespace

// As the server does, this ignores what follows the port.
std::string endpoint_of(std::string_view serial) {
  if (consume(serial, "emulator-"))
    return Address(Ip::loopback4(), parse_number<uint16_t>(serial).value_or(0) + 1).text();
  size_t colon = serial.ends_with(']') ? npos : serial.rfind(':');
  auto host = parse_host_port(std::string(serial.substr(0, colon)) + ":0");
  auto ip = !host ? std::nullopt : host->is_own_port() ? Ip::loopback4() : Ip::parse(host->name);
  long port = colon == npos
                  ? 5555
                  : std::strtol(std::string(serial.substr(colon + 1)).c_str(), nullptr, 10);
  return ip ? Address(ip->is_loopback() || ip->is_wildcard() ? Ip::loopback4() : *ip, port).text()
            : "";
}

void Device::note_use(const Client& client) {
  last_user_ = client;
  last_used_ = wall_ms();
}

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

void Devices::update(const std::vector<DeviceInfo>& list, const std::set<std::string>& away) {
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
    set_parked(*device, after(kOutageTime));
    if (away.contains(device->origin.serial)) return false;
    device->presence = Device::Presence::gone;
    if (device->online()) log::info("device {} went", device->serial);
    return true;
  });
  for (const DevicePtr& device : arrivals) {
    auto came = fmt::format("came: state {}, transport id {}", device->state, device->id);
    log::info("device {} {}", device->serial, device->online() ? came : "is " + device->state);
  }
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
  if (auto place = by_serial_.find(serial); place != by_serial_.end()) return place->second;
  auto is_it = [&](const auto& device) { return device && device->origin.serial == serial; };
  auto parked = std::ranges::find_if(parked_, is_it);  // update() leaves holes while it runs
  return parked == parked_.end() ? nullptr : *parked;
}

DevicePtr Devices::with_id(uint64_t id) const {
  auto place = by_id_.find(id);
  return place != by_id_.end() && place->second->online() ? place->second : nullptr;
}

}  // namespace adbproxy
