#include "proxy/lab/lease/pool_news.h"

#include <algorithm>
#include <set>

#include "protocol/text.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/device_status.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/pool_status.h"

namespace adbproxy {
namespace {

// Thousands may wait, so their places are told seldom, and to a few at a time.
constexpr size_t kNewsAtOnce = 100;
constexpr size_t kHoldersShown = 4;
constexpr size_t kDevicesShown = 20;

// A job prints its news line by line, so a line break in another's name must be escaped here.
std::string state_of(const PoolEntry& entry) {
  auto twin = std::ranges::find_if(entry.twins, &PoolEntry::is_kept);
  if (!entry.is_kept() && twin != entry.twins.end()) return "busy as " + (*twin)->serial;
  DeviceStatus status = status_of(entry);
  bool is_booting = status.stage == DeviceStatus::Stage::booting && entry.is_booting();
  if (is_booting && properties_of(*entry.device)->is_shutting_down()) return "shutting down";
  return printable(status.text());
}

std::string explain_wait(const Claim& claim) {
  std::string text = claim.request.once ? "" : fmt::format("number {} in the queue", claim.place);
  for (size_t i = 0; i < std::min(claim.fits.size(), kHoldersShown); i++)
    append_item(text, "; ", claim.fits[i]->known->serial + " is " + state_of(*claim.fits[i]));
  if (claim.fits.size() > kHoldersShown)
    text += fmt::format("; and {} more", claim.fits.size() - kHoldersShown);
  return text;
}

}  // namespace

void PoolNews::note(const Claim& claim) {
  to_refresh_.erase(claim.number);
  noted_.emplace(claim.number, &claim);
}

void PoolNews::forget(const Claim& claim) {
  told_.erase(claim.number);
  noted_.erase(claim.number);
  to_refresh_.erase(claim.number);
}

PoolNews::Items PoolNews::take(Millis now, Queue queue) {
  Items items;
  for (auto next = noted_.begin(); next != noted_.end();) {
    auto place = next++;
    const Claim& claim = *place->second;
    if (claim.state == Claim::State::waiting && queue == Queue::unsettled) continue;
    if (is_refresh(claim)) {
      to_refresh_.insert(noted_.extract(place));
    } else if (add_status(items, claim)) {
      noted_.erase(place);
    }
  }
  if (to_refresh_.empty() || now < next_refresh_ || queue == Queue::unsettled) return items;
  while (!to_refresh_.empty() && items.size() < kNewsAtOnce) {
    const Claim& claim = *to_refresh_.begin()->second;
    to_refresh_.erase(claim.number);
    if (!add_status(items, claim)) note(claim);
  }
  if (to_refresh_.empty()) next_refresh_ = now + 1000 + 2 * static_cast<Millis>(told_.size());
  return items;
}

// Whether it waits, and already knows if there is anything to wait for.
bool PoolNews::is_refresh(const Claim& claim) const {
  auto told = told_.find(claim.number);
  if (claim.state != Claim::State::waiting || told == told_.end()) return false;
  LeaseStatus::State state = told->second.state;
  return state < LeaseStatus::State::offered &&
         (state == LeaseStatus::State::waiting) == (claim.place > 0);
}

// False if its status cannot be told yet.
bool PoolNews::add_status(Items& items, const Claim& claim) {
  auto status = status_of(claim);
  if (!status) return false;
  auto [told, is_first] = told_.try_emplace(claim.number);
  if (is_first || told->second != *status) items.emplace_back(claim.id, *status);
  told->second = *status;
  return true;
}

// Nothing while devices that we have yet to read may change the answer.
std::optional<LeaseStatus> PoolNews::status_of(const Claim& claim) const {
  using enum LeaseStatus::State;
  if (claim.state == Claim::State::lost) return LeaseStatus{ended, std::string(kLeaseLost)};
  if (claim.is_recalled)
    return LeaseStatus{ended, "its holder's connection closed, and its device was wanted"};
  if (claim.state != Claim::State::waiting) {
    LeaseStatus status{claim.state == Claim::State::held ? held : offered};
    for (const PoolEntry* entry : claim.devices) status.serials.push_back(entry->serial);
    if (status.state == held) status.origin = {{}, claim.id, status.serials};
    return status;
  }
  auto told = told_.find(claim.number);
  bool was_told = told != told_.end();
  bool has_offer = was_told && told->second.state == offered;  // which must be taken back
  if (stock_.knowledge == Stock::Knowledge::unread && !has_offer && (!was_told || claim.place == 0))
    return std::nullopt;
  if (claim.place > 0 && !stock_.outage) return LeaseStatus{waiting, explain_wait(claim)};
  if (claim.place > 0) return LeaseStatus{claim.request.once ? down : waiting, stock_.outage->text};
  auto is_outers = [&](const PoolEntry* entry) { return entry->is_held_around(claim.request); };
  if (std::ranges::any_of(claim.fits, is_outers)) {
    return LeaseStatus{ended,
                       "the device that fits is held by the job that this runs in, and would never "
                       "come free; drop the inner `adbproxy run`"};
  }
  if (stock_.outage) return LeaseStatus{down, stock_.outage->text};
  return LeaseStatus{none, explain_lack(claim.request)};
}

std::string PoolNews::explain_lack(const LeaseRequest& request) const {
  std::set<std::string> keys = {"model", "sdk", "abi", "label"};
  for (const Want& want : request.wants) keys.insert(want.key);
  std::string shown;
  size_t count = 0;
  for (const auto& [serial, entry] : stock_.entries) {
    if (!entry.device) continue;
    count++;
    if (count > kDevicesShown) continue;
    shown += fmt::format("\n  {}: {}", entry.device->serial, state_of(entry));
    for (const PoolEntry* twin : entry.twins) shown += ", the same phone as " + twin->serial;
    for (const std::string& key : keys) {
      std::string_view value = key == "lab" ? lab_ : value_of(*entry.device, key);
      if (key == "label") value = entry.labels.names;
      if (!value.empty() && key != "serial") shown += fmt::format(", {}={}", key, value);
    }
  }
  if (count == 0) return "it has no devices";
  if (count > kDevicesShown) shown += fmt::format("\n  and {} more", count - kDevicesShown);
  if (request.count == 1) return "no device matches. It has:" + shown;
  return fmt::format("fewer than {} devices match. It has:{}", request.count, shown);
}

}  // namespace adbproxy
