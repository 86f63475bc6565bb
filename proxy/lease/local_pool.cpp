#include "proxy/lease/local_pool.h"

namespace adbproxy {
namespace {

constexpr Millis kOfferTime = 10'000;
constexpr Millis kFirstRetry = 10'000;
constexpr Millis kLastRetry = 600'000;
// Thousands may wait, so their places are told seldom, and to a few at a time.
constexpr size_t kRefreshesAtOnce = 100;
constexpr size_t kHoldersShown = 4;
constexpr size_t kDevicesShown = 20;

}  // namespace

std::string_view value_of(const Device& device, std::string_view key) {
  if (key == "serial") return device.serial;
  std::string_view value = device.properties ? device.properties->get(key) : "";
  return value.empty() && key == "model" ? device.model : value;
}

void LocalPool::touch() {
  changes_++;
  wake();
}

void LocalPool::ask(const std::string& id, const LeaseRequest& request) {
  auto [place, is_new] = claims_.try_emplace(id, Claim{id, request, {request.since, changes_}});
  Claim& claim = place->second;
  claim.request = request;
  if (is_new || claim.state != Claim::State::held) touch();
  if (!is_new) return;
  queue_[claim.order] = &claim;
  for (auto& [serial, entry] : entries_) {
    if (request.held && entry.lapsed == id) claim.devices.push_back(&entry);
    if (!request.held && fits(entry, claim)) claim.fits.push_back(&entry);
  }
  if (!request.held) return;
  // One that returns gets all that it had, or nothing.
  claim.state = claim.devices.size() == request.count ? Claim::State::held : Claim::State::lost;
  if (claim.state == Claim::State::lost) claim.devices.clear();
  for (Entry* entry : claim.devices) entry->claim = &claim;
}

void LocalPool::drop(const std::string& id, Ending ending) {
  auto dropped = claims_.extract(id);
  if (!dropped) return;
  const Claim& claim = dropped.mapped();
  queue_.erase(claim.order);
  for (Entry* entry : claim.devices) {
    entry->claim = nullptr;
    if (claim.state != Claim::State::held) continue;
    entry->needs_reset = after_lease_ == AfterLease::reset;
    entry->lapsed = ending == Ending::lapsed && !entry->needs_reset ? id : "";
    changed(*entry);
  }
  touch();
}

void LocalPool::restore(const std::string& serial, const std::string& id) {
  Entry& entry = entries_.try_emplace(serial, Entry{serial}).first->second;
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
    Entry& entry = entries_.try_emplace(serial, Entry{serial}).first->second;
    entry.has_namesake = entry.device || !device->has_serial();
    entry.device = device;
    if (device->properties) entry.known = device;
  }
  for (auto next = entries_.begin(); next != entries_.end();) {
    Entry& entry = next++->second;
    bool is_kept = entry.claim != nullptr || entry.needs_reset || entry.is_inspected;
    bool is_usable = entry.device && entry.device->state == "device";
    if (entry.has_namesake || (!is_kept && !is_usable)) entry.known = nullptr;
    match(entry);
    if (!is_kept && !entry.device) entries_.erase(std::string(entry.serial));
  }
  touch();
}

bool LocalPool::fits(const Entry& entry, const Claim& claim) const {
  return entry.known && std::ranges::all_of(claim.request.wants, [&](const Want& want) {
           if (want.key == "lab") return want.accepts(lab);
           return want.accepts(value_of(*entry.known, want.key)) ||
                  (want.key == "serial" && want.accepts(entry.serial));
         });
}

// Each waiter keeps its own list, and only a device that has changed is compared again.
void LocalPool::match(Entry& entry) {
  auto properties = entry.known ? entry.known->properties : nullptr;
  if (std::exchange(entry.matched, properties) == properties) return;
  for (auto& [id, claim] : claims_) {
    auto place = std::ranges::lower_bound(claim.fits, entry.serial, {}, &Entry::serial);
    bool did_fit = place != claim.fits.end() && *place == &entry;
    bool does_fit = !claim.request.held && fits(entry, claim);
    if (does_fit && !did_fit) claim.fits.insert(place, &entry);
    if (did_fit && !does_fit) claim.fits.erase(place);
  }
}

void LocalPool::inspected(const std::string& serial, const Status& outcome) {
  Entry& entry = entries_.at(serial);
  entry.is_inspected = false;
  entry.needs_reset = entry.needs_reset && !outcome;
  entry.problem = outcome ? "" : outcome.error().text.substr(0, 300);
  entry.pause = outcome ? 0 : std::clamp(entry.pause * 2, kFirstRetry, kLastRetry);
  entry.retry = machine_.now() + entry.pause;
  changed(entry);
  touch();
}

// Why the device cannot be granted even if nobody has it, or nothing.
std::string LocalPool::obstacle(const Entry& entry) const {
  if (!entry.problem.empty()) return "set aside: " + entry.problem;
  if (entry.needs_reset) return "being reset";
  if (!entry.device || outage_) return "away";
  if (entry.device->state != "device") return entry.device->state;
  if (entry.has_namesake) return "without a serial of its own, and so never leased";
  if (!entry.device->properties) return "not answering";
  return entry.device->properties->is_booting() ? "booting" : "";
}

void LocalPool::serve() {
  Millis now = machine_.now();
  for (auto& [serial, entry] : entries_) {
    if (entry.needs_reset && now >= entry.retry && !std::exchange(entry.is_inspected, true))
      inspect(entry);
  }
  for (auto& [id, claim] : claims_) advance(claim);
  if (std::exchange(served_, changes_) != changes_) {
    for (auto& [serial, entry] : entries_) {
      entry.is_spoken_for = entry.claim != nullptr || !obstacle(entry).empty();
      entry.waiters = 0;
    }
    for (auto& [order, claim] : queue_) {
      if (claim->state == Claim::State::waiting) queue_up(*claim);
    }
  }
  // The machine's answer to one piece of news can change the claims.
  std::vector<std::pair<std::string, LeaseStatus>> news;
  size_t refreshes = 0;
  for (auto& [order, claim] : queue_) {
    bool waits = claim->state == Claim::State::waiting && claim->told &&
                 claim->told->state < LeaseStatus::State::offered &&
                 (claim->told->state == LeaseStatus::State::waiting) == (claim->place > 0);
    if (claim->told_changes == changes_ ||
        (waits && (now < claim->next_news || refreshes++ >= kRefreshesAtOnce)))
      continue;
    auto status = status_of(*claim);
    if (!status) continue;
    claim->told_changes = changes_;
    claim->next_news = now + 1000 + 2 * static_cast<Millis>(queue_.size());
    if (std::exchange(claim->told, status) != status) news.emplace_back(claim->id, *status);
  }
  for (auto& [id, status] : news) machine_.hear(*this, id, std::move(status));
}

// Gives a waiter the best free devices, if there are enough. If not, it keeps the free ones that it
// could use from younger waiters, so that small jobs cannot starve it.
void LocalPool::queue_up(Claim& claim) {
  std::vector<Entry*> free;
  size_t existing = 0;
  size_t sound = 0;  // one that is set aside may never be free, so none is kept idle for its sake
  for (Entry* entry : claim.fits) {
    if (!entry->is_spoken_for) free.push_back(entry);
    existing += entry->problem.empty() || entry->device ? 1 : 0;
    sound += entry->problem.empty() ? 1 : 0;
  }
  claim.place = 0;
  if (free.size() < claim.request.count) {
    if (existing < claim.request.count) return;
    claim.place = SIZE_MAX;
    for (Entry* entry : claim.fits) {
      entry->is_spoken_for = entry->is_spoken_for || sound >= claim.request.count;
      claim.place = std::min(claim.place, ++entry->waiters);
    }
    return;
  }
  // A device that nobody is using comes first, and among those the one that has rested longest.
  std::ranges::stable_sort(free, {}, [&](const Entry* entry) {
    return std::pair(is_in_use(*entry->device), entry->device->last_used);
  });
  claim.devices.assign(free.begin(), free.begin() + claim.request.count);
  for (Entry* entry : claim.devices) {
    entry->claim = &claim;
    entry->is_spoken_for = true;
    entry->lapsed.clear();
  }
  claim.state = Claim::State::offered;
  claim.offer_ends = machine_.now() + kOfferTime;
  advance(claim);
}

// An offer keeps devices for a while, and disturbs nobody.
void LocalPool::advance(Claim& claim) {
  if (claim.state != Claim::State::offered) return;
  if (claim.request.take) {
    claim.state = Claim::State::held;
  } else if (machine_.now() >= claim.offer_ends) {
    // It goes to the back, or it would be offered the same again.
    queue_.erase(claim.order);
    queue_[claim.order = {machine_.now(), changes_}] = &claim;
    requeue(claim);
  }
}

void LocalPool::requeue(Claim& claim) {
  for (Entry* entry : std::exchange(claim.devices, {})) entry->claim = nullptr;
  claim.state = Claim::State::waiting;
  touch();
}

// Nothing while devices that we have yet to read may change the answer.
std::optional<LeaseStatus> LocalPool::status_of(const Claim& claim) const {
  using enum LeaseStatus::State;
  if (claim.state == Claim::State::lost) return LeaseStatus{ended, std::string(kLeaseLost)};
  if (claim.state != Claim::State::waiting) {
    LeaseStatus status{claim.state == Claim::State::held ? held : offered};
    for (const Entry* entry : claim.devices) status.serials.push_back(entry->serial);
    return status;
  }
  if (knowledge_ == Knowledge::unread && (!claim.told || claim.place == 0)) return std::nullopt;
  if (claim.place == 0)
    return outage_ ? LeaseStatus{down, outage_->text}
                   : LeaseStatus{none, explain_lack(claim.request)};
  std::string text = claim.request.once ? "" : fmt::format("number {} in the queue", claim.place);
  for (size_t i = 0; i < std::min(claim.fits.size(), kHoldersShown); i++)
    append_item(text, "; ", claim.fits[i]->known->serial + " is " + state_of(*claim.fits[i]));
  if (claim.fits.size() > kHoldersShown)
    text += fmt::format("; and {} more", claim.fits.size() - kHoldersShown);
  return LeaseStatus{waiting, text};
}

std::string LocalPool::state_of(const Entry& entry) const {
  if (entry.claim != nullptr && entry.claim->state == Claim::State::held)
    return "leased to " + holder_text_of(entry.claim->request.name, entry.claim->request.user);
  if (std::string why = obstacle(entry); !why.empty()) return why;
  return entry.claim == nullptr ? "free" : "about to be leased";
}

std::string LocalPool::explain_lack(const LeaseRequest& request) const {
  std::set<std::string> keys = {"model", "sdk", "abi"};
  for (const Want& want : request.wants) keys.insert(want.key);
  std::string shown;
  size_t count = 0;
  for (const auto& [serial, entry] : entries_) {
    if (!entry.device || count++ >= kDevicesShown) continue;
    shown += fmt::format("\n  {}: {}", entry.device->serial, state_of(entry));
    for (const std::string& key : keys) {
      std::string_view value = key == "lab" ? lab : value_of(*entry.device, key);
      if (!value.empty() && key != "serial") shown += fmt::format(", {}={}", key, value);
    }
  }
  if (count == 0) return "it has no devices";
  if (count > kDevicesShown) shown += fmt::format("\n  and {} more", count - kDevicesShown);
  if (request.count == 1) return "no device matches. It has:" + shown;
  return fmt::format("fewer than {} devices match. It has:{}", request.count, shown);
}

}  // namespace adbproxy
