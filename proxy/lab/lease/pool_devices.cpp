// Which devices a pool has or misses, and whom each fits.
#include <algorithm>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <tuple>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/labels.h"
#include "proxy/lab/lease/local_pool.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/pool_state.h"

namespace adbproxy {
namespace {

constexpr Millis kMissingTime = 86'400'000;
constexpr size_t kMaxMissing = 1000;

}  // namespace

const PoolEntry* LocalPool::find(const std::string& serial) const {
  return stock_.entries.contains(serial) ? &stock_.entries.at(serial) : nullptr;
}

std::vector<const PoolEntry*> LocalPool::missing() const {
  std::vector<const Entry*> found;
  for (const auto& [serial, entry] : stock_.entries) {
    if (entry.is_missing()) found.push_back(&entry);
  }
  return found;
}

void LocalPool::restore(const std::string& serial, const Stored& stored, const std::string& id) {
  Entry& entry = stock_.entries.try_emplace(serial, Entry{serial}).first->second;
  entry.phone = stored.phone;
  entry.usb = stored.usb;
  entry.lapsed = id;
  entry.needs_reset = id.empty() && after_lease_ == AfterLease::reset;
  changed(entry);
}

void LocalPool::update(const std::vector<DevicePtr>& devices, Knowledge knowledge,
                       std::optional<Error> outage) {
  round_++;
  stock_.knowledge = knowledge;
  stock_.outage = std::move(outage);
  for (auto& [serial, entry] : stock_.entries) {
    Millis asked = entry.device ? std::exchange(notes_of(*entry.device).reboot_asked, 0) : 0;
    if (asked != 0) entry.reboot_ends = asked + kRebootTime;
    entry.device = nullptr;
  }
  for (const DevicePtr& device : devices) {
    if (!device->is_namesake) take_listed(device);
  }
  vacate_ports(devices);
  link_twins();
  for (auto& [serial, entry] : stock_.entries) {
    entry.is_server_up = !stock_.outage;
    if (!entry.device && entry.is_server_up && entry.unlisted_since == kNever)
      entry.unlisted_since = machine_.now();
    refresh(entry);
    note_usability(entry);
  }
  forget_the_long_gone();
  touch();
}

void LocalPool::take_listed(const DevicePtr& device) {
  const std::string& serial = device->origin.serial;
  if (!stock_.entries.contains(serial)) stock_.entries.emplace(serial, Entry{serial});
  Entry& entry = stock_.entries.at(serial);
  entry.has_namesake = entry.device || !device->has_serial();
  if (entry.last_poll == 0 || entry.unlisted_since != kNever) entry.last_poll = machine_.now();
  entry.device = device;
  entry.last_state = device->state;
  entry.unlisted_since = kNever;
  if (properties_of(*device)) entry.known = device;
  if (!device->path.empty()) entry.usb = device->path;
  if (auto model = value_of(*device, "model"); !model.empty()) entry.model = model.substr(0, 200);
}

// A port that another device has taken is no longer the missing one's, whose recovery would cut the
// power there.
void LocalPool::vacate_ports(const std::vector<DevicePtr>& devices) {
  std::set<std::string_view> taken;
  for (const DevicePtr& device : devices) taken.insert(device->path);
  for (auto& [serial, entry] : stock_.entries) {
    if (!entry.device && taken.contains(entry.usb)) entry.usb.clear();
  }
}

// A device that has gone and that nobody keeps starts afresh, as it is checked before its next
// grant anyway. Nor is it to blame for what failed while the server was down.
void LocalPool::refresh(Entry& entry) {
  bool starts_afresh = !entry.is_kept() && !entry.is_online();
  if (entry.has_namesake || starts_afresh) entry.known = nullptr;
  if (starts_afresh && !entry.device) entry.lapsed.clear();
  match(entry);
  if (starts_afresh || (!entry.is_kept() && stock_.outage)) {
    entry.problem.clear();
    changed(entry);
  }
}

// A phone that is listed under another serial is not missed under this one.
void LocalPool::forget_the_long_gone() {
  next_forgetting_ = machine_.now() + 60'000;
  std::set<std::string_view> listed;
  std::vector<const Entry*> gone;
  for (const auto& [serial, entry] : stock_.entries) {
    if (entry.device) listed.insert(entry.endpoint);
    if (entry.device && !entry.has_clones && !entry.stands_alone) listed.insert(entry.phone);
    // Twins point at each other until the next update.
    if (!entry.device && !entry.is_kept() && entry.twins.empty()) gone.push_back(&entry);
  }
  listed.erase("");
  std::ranges::sort(gone, std::greater(), &Entry::unlisted_since);
  size_t missed = 0;
  for (const Entry* entry : gone) {
    bool is_elsewhere = listed.contains(entry->phone) || listed.contains(entry->endpoint);
    bool is_recent = entry->unlisted_since > machine_.now() - kMissingTime;
    if (!is_elsewhere && is_recent && missed < kMaxMissing) {
      missed++;
    } else {
      stock_.entries.erase(std::string(entry->serial));
    }
  }
}

bool LocalPool::fits(const Entry& entry, const Claim& claim) const {
  if (!entry.known || entry.labels.is_out_of_service()) return false;
  auto unmet = std::ranges::find_if_not(claim.wants, [&](const Want& want) {
    if (want.key == "lab") return want.accepts(lab);
    if (want.key == "label") return want.accepts(entry.labels.names);
    return want.accepts(value_of(*entry.known, want.key)) ||
           (want.key == "serial" && want.accepts(entry.serial));
  });
  if (unmet != claim.wants.end()) std::iter_swap(claim.wants.begin(), unmet);
  return unmet == claim.wants.end();
}

// A phone goes by its cable if it can. Only network serials have a dot or a colon.
bool LocalPool::has_better_name(const Entry& entry, const Claim& claim) const {
  auto rank = [](const Entry& each) {
    bool works = each.is_online() && properties_of(*each.device) && each.problem.empty();
    bool is_on_network = each.serial.find_first_of(".:") != npos;
    return std::tuple(!works, is_on_network, std::string_view(each.serial));
  };
  return std::ranges::any_of(entry.twins, [&](const Entry* twin) {
    return rank(*twin) < rank(entry) && fits(*twin, claim);
  });
}

// Each waiter keeps its own list, and only a device that has changed is compared again.
void LocalPool::match(Entry& entry) {
  auto properties = entry.known ? properties_of(*entry.known) : nullptr;
  Labels labels = labels_of(entry);
  for (const Entry* twin : entry.twins) labels.add(labels_of(*twin));
  if (properties == entry.matched && labels == entry.labels) return;
  entry.matched = properties;
  entry.labels = labels;
  for (Claim* each : queue_) {
    Claim& claim = *each;
    auto place = std::ranges::lower_bound(claim.fits, entry.serial, {}, &Entry::serial);
    bool did_fit = place != claim.fits.end() && *place == &entry;
    bool does_fit = !claim.request.held && fits(entry, claim);
    if (does_fit && !did_fit) claim.fits.insert(place, &entry);
    if (did_fit && !does_fit) claim.fits.erase(place);
    if (did_fit == does_fit) continue;
    news_.note(claim);
    touch();
  }
}

// One that has gone meanwhile is nothing to wait for any more.
void LocalPool::set_free(Entry& entry) {
  entry.claim = nullptr;
  if (!entry.is_kept() && !entry.is_online()) entry.known = nullptr;
  match(entry);
}

}  // namespace adbproxy
