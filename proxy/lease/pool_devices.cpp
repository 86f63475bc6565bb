// What the pool knows of each device: which phone it is, whom it fits, and what is in its way.
#include <algorithm>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <tuple>
#include <utility>
#include <vector>

#include "protocol/labels.h"
#include "protocol/lease.h"
#include "protocol/result.h"
#include "protocol/text.h"
#include "protocol/want.h"
#include "proxy/lease/local_pool.h"
#include "proxy/upstream/devices.h"

namespace adbproxy {
namespace {

using Entry = LocalPool::Entry;

constexpr Millis kFirstRetry = 10'000;
constexpr Millis kLastRetry = 600'000;
constexpr size_t kMaxProvenTwins = 64;
constexpr size_t kDevicesShown = 20;
constexpr Millis kMissingTime = 86'400'000;
constexpr size_t kMaxMissing = 1000;

// Emulators share one ro.serialno, and so do the cheap phones whose maker left a placeholder there.
std::string phone_of(const Device& device) {
  std::string_view number = device.properties()->get("ro.serialno");
  std::string lower = lowercase(number);
  bool is_placeholder = lower.find_first_not_of(lower.substr(0, 1)) == npos || lower == "unknown" ||
                        lower.starts_with("0123456789") || lower.starts_with("123456789");
  bool is_emulator = lower.starts_with("emulator") || lower.starts_with("cuttlefish") ||
                     device.origin.serial.starts_with("emulator-") ||
                     device.properties()->get("ro.kernel.qemu") == "1";
  return std::string(is_placeholder || is_emulator ? "" : number);
}

// For two entries with the same endpoint or ro.serialno. What their boot ids once showed is kept,
// since one of a rebooting phone's entries is stale, and one clone's reboot must not stop the rest.
bool are_twins(Entry& a, Entry& b) {
  if (!a.endpoint.empty() && a.endpoint == b.endpoint) return true;
  if (a.proven_twins.contains(b.serial) || b.proven_twins.contains(a.serial)) return true;
  if (a.boot_id.empty() || b.boot_id.empty()) return !a.has_clones && !b.has_clones;
  if (a.boot_id != b.boot_id) {
    a.has_clones = b.has_clones = true;
    return false;
  }
  if (a.proven_twins.size() < kMaxProvenTwins) a.proven_twins.insert(b.serial);
  if (b.proven_twins.size() < kMaxProvenTwins) b.proven_twins.insert(a.serial);
  return true;
}

// The twin under whose serial the phone is taken, or null.
const Entry* kept_twin(const Entry& entry) {
  auto twin = std::ranges::find_if(entry.twins, &Entry::is_kept);
  return twin == entry.twins.end() ? nullptr : *twin;
}

}  // namespace

std::string_view value_of(const Device& device, std::string_view key) {
  if (key == "serial") return device.serial;
  std::string_view value = device.properties() ? device.properties()->get(key) : "";
  return value.empty() && key == "model" ? device.model : value;
}

bool Entry::is_leased() const { return claim != nullptr && claim->state == Claim::State::held; }

bool Entry::is_missing() const {
  return unlisted_since != kNever && !is_leased() &&
         std::ranges::none_of(twins, [](const Entry* twin) { return twin->device != nullptr; });
}

std::vector<const Entry*> LocalPool::missing() const {
  std::vector<const Entry*> found;
  for (const auto& [serial, entry] : entries_) {
    if (entry.is_missing() && !outage_) found.push_back(&entry);
  }
  return found;
}

const Entry* LocalPool::find(const std::string& serial) const {
  return entries_.contains(serial) ? &entries_.at(serial) : nullptr;
}

void LocalPool::restore(const std::string& serial, const std::string& phone,
                        const std::string& id) {
  Entry& entry = entries_.try_emplace(serial, Entry{serial}).first->second;
  entry.phone = phone;
  entry.lapsed = id;
  entry.needs_reset = id.empty() && after_lease_ == AfterLease::reset;
  changed(entry);
}

void LocalPool::update(const std::vector<DevicePtr>& devices, Knowledge knowledge,
                       std::optional<Error> outage) {
  knowledge_ = knowledge;
  outage_ = std::move(outage);
  for (auto& [serial, entry] : entries_) entry.device = nullptr;
  for (const DevicePtr& device : devices) {
    const std::string& serial = device->origin.serial;
    if (!entries_.contains(serial)) entries_.emplace(serial, Entry{serial});
    Entry& entry = entries_.at(serial);
    entry.has_namesake = entry.device || !device->has_serial();
    entry.device = device;
    entry.unlisted_since = kNever;
    if (device->path.starts_with("usb:") || device->online()) entry.usb = device->path;
    if (auto model = value_of(*device, "model"); !model.empty()) entry.model = model.substr(0, 200);
    if (!device->properties()) continue;
    entry.known = device;
    entry.phone = phone_of(*device);
    entry.boot_id = device->properties()->get("boot_id");
  }
  link_twins();
  for (auto& [serial, entry] : entries_) {
    if (!entry.device && !outage_)
      entry.unlisted_since = std::min(entry.unlisted_since, machine_.now());
    bool starts_afresh = !entry.is_kept() && !entry.is_online();
    if (entry.has_namesake || starts_afresh) entry.known = nullptr;
    match(entry);
    if (!starts_afresh) continue;
    entry.problem.clear();  // it is checked before its next grant anyway
    if (!entry.device) entry.lapsed.clear();
    changed(entry);
  }
  forget_the_long_gone();
  touch();
}

// A phone that is listed under another serial is not missed under this one.
void LocalPool::forget_the_long_gone() {
  std::set<std::string_view> listed;
  std::vector<const Entry*> gone;
  for (const auto& [serial, entry] : entries_) {
    if (entry.device)
      listed.insert({entry.has_clones ? "" : std::string_view(entry.phone), entry.endpoint});
    if (!entry.device && !entry.is_kept() && !entry.known) gone.push_back(&entry);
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
      entries_.erase(std::string(entry->serial));
    }
  }
}

void LocalPool::link_twins() {
  std::map<std::string_view, std::vector<Entry*>> by_name;
  for (auto& [serial, entry] : entries_) {
    entry.twins.clear();
    if (!entry.device || !entry.device->properties()) entry.boot_id.clear();
    for (const std::string* name : {&entry.phone, &entry.endpoint}) {
      if (name->empty() || (!entry.device && !entry.is_kept())) continue;
      for (Entry* other : by_name[*name]) {
        if (std::ranges::count(entry.twins, other) > 0 || !are_twins(entry, *other)) continue;
        entry.twins.push_back(other);
        other->twins.push_back(&entry);
      }
      by_name[*name].push_back(&entry);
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
    bool works = each.is_online() && each.device->properties() && each.problem.empty();
    bool is_on_network = each.serial.find_first_of(".:") != npos;
    return std::tuple(!works, is_on_network, std::string_view(each.serial));
  };
  return std::ranges::any_of(entry.twins, [&](const Entry* twin) {
    return rank(*twin) < rank(entry) && fits(*twin, claim);
  });
}

// Each waiter keeps its own list, and only a device that has changed is compared again.
void LocalPool::match(Entry& entry) {
  auto properties = entry.known ? entry.known->properties() : nullptr;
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
    if (did_fit != does_fit) claim.may_have_news = true;
  }
}

// One that has gone meanwhile is nothing to wait for any more.
void LocalPool::set_free(Entry& entry) {
  entry.claim = nullptr;
  if (!entry.is_kept() && !entry.is_online()) entry.known = nullptr;
  match(entry);
}

// No program runs on a phone that is busy under another serial.
void LocalPool::start_inspection(Entry& entry) {
  auto is_busy = [](const Entry* twin) { return twin->claim != nullptr || twin->is_inspected; };
  if (entry.is_inspected || std::ranges::any_of(entry.twins, is_busy)) return;
  entry.is_inspected = true;
  inspect(entry);
}

void LocalPool::inspected(const std::string& serial, const Status& outcome) {
  Entry& entry = entries_.at(serial);
  entry.is_inspected = false;
  entry.needs_reset = entry.needs_reset && !outcome;
  entry.problem = outcome ? "" : outcome.error().text.substr(0, 300);
  entry.pause = outcome ? 0 : std::clamp(entry.pause * 2, kFirstRetry, kLastRetry);
  entry.retry = machine_.now() + entry.pause;
  match(entry);  // by what it has said of itself
  changed(entry);
  touch();
}

// Why the device cannot be granted even if nobody has it, or nothing.
std::string LocalPool::obstacle(const Entry& entry) const {
  if (entry.labels.is_out_of_service())
    return "out of service" + (entry.labels.comment.empty() ? "" : ": " + entry.labels.comment);
  if (!entry.problem.empty()) return "set aside: " + entry.problem;
  if (entry.needs_reset) return "being reset";
  if (const Entry* twin = kept_twin(entry)) return "busy as " + twin->serial;
  if (!entry.device || outage_) return "away";
  if (!entry.is_online()) return entry.device->state;
  if (entry.has_namesake) return "without a serial of its own, and so never leased";
  if (!entry.device->properties()) return "not answering";
  return entry.device->properties()->is_booting() ? "booting" : "";
}

std::string_view LocalPool::survey_status(const Entry& entry) const {
  auto is_claimed = [](const Entry* each) { return each->claim != nullptr; };
  if (entry.labels.is_out_of_service()) return "out of service";
  if (!entry.is_online()) return "";
  if (is_claimed(&entry) || std::ranges::any_of(entry.twins, is_claimed)) return "checking";
  if (!entry.device->properties()) return "not answering";
  return entry.is_reserved && obstacle(entry).empty() ? "reserved" : "";
}

std::string LocalPool::state_of(const Entry& entry) const {
  if (entry.is_leased())
    return "leased to " + holder_text_of(entry.claim->request.name, entry.claim->request.user);
  if (std::string why = obstacle(entry); !why.empty()) return why;
  return entry.claim == nullptr ? "free" : "about to be leased";
}

std::string LocalPool::explain_lack(const LeaseRequest& request) const {
  std::set<std::string> keys = {"model", "sdk", "abi", "label"};
  for (const Want& want : request.wants) keys.insert(want.key);
  std::string shown;
  size_t count = 0;
  for (const auto& [serial, entry] : entries_) {
    if (!entry.device || count++ >= kDevicesShown) continue;
    shown += fmt::format("\n  {}: {}", entry.device->serial, state_of(entry));
    for (const Entry* twin : entry.twins) shown += ", the same phone as " + twin->serial;
    for (const std::string& key : keys) {
      std::string_view value = key == "lab" ? lab : value_of(*entry.device, key);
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
