#include "proxy/lease/queue.h"

#include <algorithm>

namespace adbproxy {
namespace {

using DeviceState = QueuedDevice::State;

struct LabCount {
  size_t existing = 0;
  size_t sound = 0;
  size_t free = 0;
};

void count(const std::vector<QueuedDevice>& devices, const Waiter& waiter,
           std::vector<LabCount>& labs) {
  std::ranges::fill(labs, LabCount{});
  for (size_t i : *waiter.fits) {
    labs[devices[i].lab].existing += devices[i].state == DeviceState::absent ? 0 : 1;
    labs[devices[i].lab].sound += devices[i].state >= DeviceState::taken ? 1 : 0;
    labs[devices[i].lab].free += devices[i].state == DeviceState::free ? 1 : 0;
  }
}

// The best `count` free devices in the lab that has the best one.
std::vector<size_t> choose(const std::vector<QueuedDevice>& devices, const Waiter& waiter,
                           const std::vector<LabCount>& labs) {
  std::vector<size_t> chosen;
  for (size_t i : *waiter.fits) {
    if (devices[i].state == DeviceState::free && labs[devices[i].lab].free >= waiter.count)
      chosen.push_back(i);
  }
  std::ranges::stable_sort(chosen, {}, [&](size_t i) { return devices[i].rank; });
  std::erase_if(chosen,
                [&, lab = devices[chosen.front()].lab](size_t i) { return devices[i].lab != lab; });
  chosen.resize(waiter.count);
  return chosen;
}

}  // namespace

std::vector<Prospect> serve_queue(std::vector<QueuedDevice> devices,
                                  const std::vector<Waiter>& waiters) {
  std::vector<Prospect> prospects;
  std::vector<size_t> claims(devices.size());
  std::vector<LabCount> labs(
      devices.empty() ? 0 : std::ranges::max(devices, {}, &QueuedDevice::lab).lab + 1);
  for (const Waiter& waiter : waiters) {
    Prospect& prospect = prospects.emplace_back();
    count(devices, waiter, labs);
    if (std::ranges::any_of(labs, [&](const LabCount& lab) { return lab.free >= waiter.count; })) {
      prospect.granted = choose(devices, waiter, labs);
      for (size_t i : prospect.granted) devices[i].state = DeviceState::taken;
      continue;
    }
    for (size_t i : *waiter.fits) {
      if (devices[i].state == DeviceState::absent || labs[devices[i].lab].existing < waiter.count)
        continue;
      if (labs[devices[i].lab].sound >= waiter.count)
        devices[i].state = std::min(devices[i].state, DeviceState::taken);
      claims[i]++;
      if (prospect.place == 0 || claims[i] < prospect.place) prospect.place = claims[i];
    }
  }
  return prospects;
}

}  // namespace adbproxy
