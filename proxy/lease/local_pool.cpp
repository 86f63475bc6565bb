#include "proxy/lease/local_pool.h"

#include <algorithm>

namespace adbproxy {
namespace {

// Thousands may wait, so their places are told seldom, and to a few at a time.
constexpr size_t kRefreshesAtOnce = 100;
constexpr size_t kHoldersShown = 4;
constexpr size_t kDevicesShown = 20;

bool is_wanted(const Device& device, const Want& want) {
  return want.accepts(value_of(device, want.key)) ||
         (want.key == "serial" && want.accepts(device.origin.serial));
}

// A lease goes by the serial.
bool is_nameable(const Device& device) {
  return device.has_serial() && device.upstream->devices().count(device.origin.serial) == 1;
}

bool is_ready(const Device& device) {
  return device.here() && !device.upstream->outage() && device.properties &&
         !device.properties->is_booting();
}

}  // namespace

std::string value_of(const Device& device, std::string_view key) {
  if (key == "serial") return device.serial;
  if (key == "lab") return device.upstream->lab();
  std::string value(device.properties ? device.properties->get(key) : "");
  return value.empty() && key == "model" ? device.model : value;
}

bool LocalPool::exists() const {
  return !std::ranges::all_of(fleet_.upstreams(), &Upstream::was_proxy);
}

void LocalPool::restock() {
  std::map<DeviceKey, Item> next;
  for (const Item& item : items_) {
    DeviceKey key = key_of(*item.device);
    DevicePtr now = key.first->devices().with_serial(key.second);
    if (fleet_.holds.find(key) != nullptr || (now && now->state == "device")) next[key] = item;
  }
  size_t lab = 0;
  for (Upstream& upstream : fleet_.upstreams()) {
    if (upstream.was_proxy()) continue;
    std::vector<DevicePtr> devices = upstream.devices().list();
    reader_.read(devices);
    for (const DevicePtr& device : devices) {
      if (device->properties) next[key_of(*device)] = {device, lab};
      if (!is_nameable(*device)) next.erase(key_of(*device));
    }
    lab++;
  }
  items_.clear();
  for (const auto& [key, item] : next) items_.push_back(item);
  fits_.clear();
}

const std::vector<size_t>& LocalPool::fits(const LeaseRequest& ask) {
  auto [place, is_new] = fits_.try_emplace(LeaseRequest{{}, ask.wants}.form().text());
  for (size_t i = 0; is_new && i < items_.size(); i++) {
    auto wanted = [&](const Want& want) { return is_wanted(*items_[i].device, want); };
    if (std::ranges::all_of(ask.wants, wanted)) place->second.push_back(i);
  }
  return place->second;
}

// A device that nobody is using comes first, and among those the one that has rested longest.
std::vector<QueuedDevice> LocalPool::snapshot(const std::set<DeviceKey>& offered) const {
  std::set<std::string_view> in_use;
  for (const auto& [use, traffic] : gate_.uses()) in_use.insert(use.serial);
  std::vector<QueuedDevice> devices;
  for (const auto& [device, lab] : items_) {
    DeviceKey key = key_of(*device);
    const Hold* hold = fleet_.holds.find(key);
    bool is_listed = key.first->devices().with_serial(key.second) != nullptr;
    using enum QueuedDevice::State;
    auto state = hold == nullptr && !offered.contains(key) && is_ready(*device) ? free : taken;
    if (hold != nullptr && hold->kind == Hold::Kind::set_aside)
      state = is_listed ? doubtful : absent;
    if (hold == nullptr && !is_listed) state = absent;
    devices.push_back(
        {state, lab, in_use.contains(device->serial) ? INT64_MAX : device->last_used});
  }
  return devices;
}

std::vector<Lease*> LocalPool::serve(const std::vector<Lease*>& waiters,
                                     const std::set<DeviceKey>& offered, uint64_t changes) {
  if (fits_.size() > 2 * waiters.size() + 16) fits_.clear();
  std::vector<Waiter> queue;
  queue.reserve(waiters.size());
  for (const Lease* lease : waiters) queue.push_back({lease->ask.count, &fits(lease->ask)});
  std::vector<Prospect> prospects = serve_queue(snapshot(offered), queue);

  std::vector<Lease*> changed;
  size_t refreshed = 0;
  for (size_t i = 0; i < waiters.size(); i++) {
    Lease& lease = *waiters[i];
    auto known = lease.verdicts.find(nullptr);
    bool was_waiting =
        known != lease.verdicts.end() && known->second.state == LeaseStatus::State::waiting;
    std::optional<LeaseStatus> verdict;
    if (!prospects[i].granted.empty()) {
      verdict = {LeaseStatus::State::offered};
      lease.upstream = items_[prospects[i].granted.front()].device->upstream;
      for (size_t item : prospects[i].granted)
        verdict->serials.push_back(items_[item].device->origin.serial);
    } else if (known == lease.verdicts.end() && is_unsure()) {
      continue;
    } else if (bool is_stale = lease.verdict_changes != changes && passed(lease.next_verdict) &&
                               refreshed < kRefreshesAtOnce;
               is_stale || known == lease.verdicts.end() ||
               was_waiting != (prospects[i].place > 0)) {
      refreshed++;
      lease.verdict_changes = changes;
      lease.next_verdict = after(1s + waiters.size() * 2ms);
      verdict = prospects[i].place == 0 ? explain_lack(lease.ask)
                                        : LeaseStatus{LeaseStatus::State::waiting,
                                                      waiting_text(lease.ask, prospects[i].place)};
    }
    if (!verdict) continue;
    lease.verdicts[nullptr] = *verdict;
    changed.push_back(&lease);
  }
  return changed;
}

bool LocalPool::is_unsure() const {
  return reader_.has_pending() ||
         std::ranges::any_of(fleet_.upstreams(),
                             [](const Upstream& upstream) { return !upstream.was_tried(); });
}

std::string LocalPool::state_of(const DeviceKey& key) const {
  if (const Hold* hold = fleet_.holds.find(key)) return hold->state();
  DevicePtr device = key.first->devices().with_serial(key.second);
  if (!device || device->state != "device") return device ? device->state : "away";
  if (!is_nameable(*device)) return "without a serial of its own, and so never leased";
  if (!device->properties) return "not answering";
  return device->properties->is_booting() ? "booting" : "free";
}

std::string LocalPool::waiting_text(const LeaseRequest& ask, size_t place) {
  std::string text = fmt::format("number {} in the queue", place);
  const std::vector<size_t>& wanted = fits(ask);
  for (size_t i = 0; i < std::min(wanted.size(), kHoldersShown); i++) {
    const Device& device = *items_[wanted[i]].device;
    text += fmt::format("; {} is {}", device.serial, state_of(key_of(device)));
  }
  if (wanted.size() > kHoldersShown)
    text += fmt::format("; and {} more", wanted.size() - kHoldersShown);
  return text;
}

std::optional<LeaseStatus> LocalPool::explain_lack(const LeaseRequest& ask) const {
  if (is_unsure()) return std::nullopt;
  for (const Upstream& upstream : fleet_.upstreams()) {
    if (!upstream.was_proxy() && upstream.outage())
      return LeaseStatus{LeaseStatus::State::down, upstream.outage()->text};
  }
  std::string shown;
  size_t count = 0;
  for (const DevicePtr& device : fleet_.list()) {
    if (device->upstream->was_proxy() || count++ >= kDevicesShown) continue;
    std::string facts = state_of(key_of(*device));
    std::set<std::string> keys = {"model", "sdk", "abi"};
    for (const Want& want : ask.wants) keys.insert(want.key);
    for (const std::string& key : keys) {
      std::string value = value_of(*device, key);
      if (!value.empty() && key != "serial") facts += fmt::format(", {}={}", key, value);
    }
    shown += fmt::format("\n  {}: {}", device->serial, facts);
  }
  if (count > kDevicesShown) shown += fmt::format("\n  and {} more", count - kDevicesShown);
  std::string lack =
      ask.count == 1 ? "no device matches" : fmt::format("fewer than {} devices match", ask.count);
  return LeaseStatus{LeaseStatus::State::none,
                     count == 0 ? "it has no devices" : lack + ". It has:" + shown};
}

}  // namespace adbproxy
