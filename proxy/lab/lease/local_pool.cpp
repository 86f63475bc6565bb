// The pool's queue.
#include "proxy/lab/lease/local_pool.h"

#include <algorithm>

#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/device_status.h"
#include "proxy/lab/lease/pool_status.h"

namespace adbproxy {
namespace {

constexpr Millis kOfferTime = 10'000;
// A longer queue is not passed over at once for each waiter that comes out of turn or leaves.
constexpr size_t kShortQueue = 100;
constexpr Millis kRecountDelay = 1000;

// Keeps a phone from the later waiters.
void speak_for(PoolEntry& entry) {
  entry.is_spoken_for = true;
  for (PoolEntry* twin : entry.twins) twin->is_spoken_for = true;
}

void reserve(PoolEntry& entry) {
  speak_for(entry);
  entry.is_reserved = true;
  for (PoolEntry* twin : entry.twins) twin->is_reserved = true;
}

}  // namespace

void LocalPool::touch() {
  is_touched_ = true;
  wake();
}

// Until then the waiters' places may be a little off. Any change to a device brings a pass anyway.
void LocalPool::recount_soon() {
  if (queue_.size() <= kShortQueue) return touch();
  recount_at_ = std::min(recount_at_, machine_.now() + kRecountDelay);
}

void LocalPool::ask(const std::string& id, const LeaseRequest& request) {
  auto known = claims_.find(id);
  if (known == claims_.end()) {
    last_claim_++;
    return enqueue(claims_.emplace(id, Claim{id, request, last_claim_}).first->second);
  }
  Claim& claim = known->second;
  bool has_decided = claim.state != Claim::State::waiting && request.take != claim.request.take;
  if (has_decided || request.yields || !request.replaces.empty()) touch();
  claim.request = request;
}

// A newcomer whose turn is the last changes nothing for the others, so they need no pass.
void LocalPool::enqueue(Claim& claim) {
  queue_.insert(std::ranges::upper_bound(queue_, claim.since, {}, &Claim::since), &claim);
  news_.note(claim);
  if (claim.request.held) return take_back(claim);
  for (auto& [serial, entry] : stock_.entries) {
    if (fits(entry, claim)) claim.fits.push_back(&entry);
  }
  newcomers_.push_back(&claim);
  auto own = devices_by_account_.find(claim.request.account);
  size_t devices = own == devices_by_account_.end() ? 0 : own->second;
  if (queue_.back() != &claim || devices < most_devices_of_a_waiter_) recount_soon();
  most_devices_of_a_waiter_ = std::max(most_devices_of_a_waiter_, devices);
  wake();
}

// A holder that reconnects gets all of its devices back, or none.
void LocalPool::take_back(Claim& claim) {
  for (auto& [serial, entry] : stock_.entries) {
    if (entry.lapsed == claim.id) claim.devices.push_back(&entry);
  }
  bool has_all = claim.devices.size() == claim.request.count;
  claim.state = has_all ? Claim::State::held : Claim::State::lost;
  if (!has_all) claim.devices.clear();
  for (Entry* entry : claim.devices) entry->claim = &claim;
  touch();
}

// The machine ends the kept lease when it hears of this grant.
bool LocalPool::take_over(Claim& claim) {
  auto kept = claims_.find(claim.request.replaces);
  if (kept == claims_.end() || kept->second.state != Claim::State::held ||
      kept->second.devices.empty())
    return false;
  claim.devices = std::exchange(kept->second.devices, {});
  claim.state = Claim::State::held;
  for (Entry* entry : claim.devices) entry->claim = &claim;
  touch();
  return true;
}

void LocalPool::drop(const std::string& id, Ending ending) {
  auto dropped = claims_.extract(id);
  if (!dropped) return;
  const Claim& claim = dropped.mapped();
  std::erase(queue_, &claim);
  std::erase(newcomers_, &claim);
  news_.forget(claim);
  for (Entry* entry : claim.devices) {
    if (claim.state == Claim::State::held) {
      entry->needs_reset = after_lease_ == AfterLease::reset;
      entry->lapsed = ending == Ending::lapsed && !entry->needs_reset ? id : "";
      if (entry->needs_reset) entry->retry = machine_.now();
    }
    set_free(*entry);
    changed(*entry);
  }
  // A waiter for one device has kept no free one from the others.
  if (claim.state == Claim::State::waiting && claim.request.count == 1) return recount_soon();
  touch();
}

void LocalPool::serve() {
  if (machine_.now() >= next_forgetting_) forget_the_long_gone();
  poll_devices();
  if (machine_.now() >= recount_at_) is_touched_ = true;
  if (is_touched_ || machine_.now() >= next_due_) {
    next_due_ = kNever;
    start_due_inspections();
    for (Claim* claim : std::vector(queue_)) advance(*claim);  // which can reorder it
  }
  bool needs_pass = is_touched_;
  std::vector<Claim*> newcomers = std::exchange(newcomers_, {});
  if (needs_pass) {
    pass_over_queue();
  } else {
    for (Claim* claim : newcomers) queue_up(*claim);
  }
  auto queue = is_touched_ ? PoolNews::Queue::unsettled : PoolNews::Queue::settled;
  for (auto& [id, status] : news_.take(machine_.now(), queue))
    machine_.hear(*this, id, std::move(status));
  if (!needs_pass) return;
  // The machine has now placed its holds, which twins share.
  for (auto& [serial, entry] : stock_.entries) {
    if (entry.had_twins || !entry.twins.empty()) changed(entry);
    entry.had_twins = !entry.twins.empty();
  }
}

void LocalPool::pass_over_queue() {
  is_touched_ = false;
  recount_at_ = kNever;
  for (auto& [serial, entry] : stock_.entries) {
    DeviceStatus status = status_of(entry);
    entry.has_news = std::exchange(entry.status, status) != status;
    entry.is_spoken_for = entry.claim != nullptr || !entry.is_grantable();
    entry.is_reserved = false;
    entry.is_awaited = false;
    entry.waiters = 0;
  }
  queue_up_in_turn();
  for (Claim* claim : queue_) {
    if (claim->place == 0 || std::ranges::any_of(claim->fits, &Entry::has_news)) news_.note(*claim);
  }
}

// Gives a waiter the best free devices, if there are enough. If not, it keeps the free ones that it
// could use from later waiters, so that small jobs cannot starve it.
void LocalPool::queue_up(Claim& claim) {
  std::vector<Entry*> free;
  size_t existing = 0;
  size_t sound = 0;  // one that is set aside may never be free, so none is kept idle for its sake
  for (Entry* entry : claim.fits) {
    if (has_better_name(*entry, claim) || entry->is_held_around(claim.request)) continue;
    if (!entry->is_spoken_for) free.push_back(entry);
    existing += entry->problem.empty() || entry->device ? 1 : 0;
    sound += entry->problem.empty() ? 1 : 0;
  }
  claim.place = 0;
  if (take_over(claim)) return;
  if (free.size() >= claim.request.count) return offer(claim, std::move(free));
  if (existing < claim.request.count) return;
  bool may_reserve = sound >= claim.request.count && !stock_.outage;
  claim.place = SIZE_MAX;
  for (Entry* entry : claim.fits) {
    if (may_reserve) reserve(*entry);
    entry->waiters++;
    claim.place = std::min(claim.place, entry->waiters);
  }
  if (may_reserve) recall(claim, claim.request.count - free.size());
}

// A device that nobody is using comes first, and among those the one that has rested longest.
void LocalPool::offer(Claim& claim, std::vector<Entry*> free) {
  std::set<std::string> in_use = serials_in_use();
  std::ranges::stable_sort(free, {}, [&](const Entry* entry) {
    return std::pair(in_use.contains(entry->device->serial), notes_of(*entry->device).last_used);
  });
  claim.devices.assign(free.begin(), free.begin() + claim.request.count);
  for (Entry* entry : claim.devices) {
    entry->claim = &claim;
    speak_for(*entry);
    entry->lapsed.clear();
    for (Entry* twin : entry->twins) twin->lapsed.clear();
  }
  claim.state = Claim::State::offered;
  claim.offer_ends = machine_.now() + kOfferTime;
  advance(claim);
}

// Ends as many leases that yield as the waiter needs, besides the devices that are being reset.
void LocalPool::recall(const Claim& waiter, size_t missing) {
  std::vector<Entry*> coming;
  for (Entry* entry : waiter.fits) {
    bool yields = entry->is_leased() && entry->claim->request.yields;
    if (!entry->is_awaited && (yields || (entry->needs_reset && entry->problem.empty())))
      coming.push_back(entry);
  }
  std::ranges::stable_sort(coming, std::greater(), &Entry::needs_reset);
  coming.resize(std::min(coming.size(), missing));
  for (Entry* entry : coming) {
    entry->is_awaited = true;
    if (entry->needs_reset) continue;
    entry->claim->is_recalled = true;
    touch();
  }
}

// An offer keeps devices for a while, and disturbs nobody.
void LocalPool::advance(Claim& claim) {
  if (claim.state != Claim::State::offered && claim.state != Claim::State::checking) return;
  if (std::ranges::any_of(claim.devices, &Entry::is_inspected)) return;
  auto is_good = [&](const Entry* entry) { return fits(*entry, claim) && entry->is_grantable(); };
  if (!std::ranges::all_of(claim.devices, is_good)) {
    requeue(claim);
  } else if (claim.state == Claim::State::checking) {
    claim.state = Claim::State::held;
    note_overtaken(claim);
    touch();
  } else if (claim.request.take) {
    claim.state = Claim::State::checking;
    for (Entry* entry : claim.devices) start_inspection(*entry);
  } else if (machine_.now() >= claim.offer_ends) {
    // It goes to the back, or it would be offered the same again.
    claim.since = machine_.now();
    requeue(claim);
  } else {
    next_due_ = std::min(next_due_, claim.offer_ends);
  }
}

void LocalPool::requeue(Claim& claim) {
  for (Entry* entry : claim.devices) set_free(*entry);
  claim.devices.clear();
  claim.state = Claim::State::waiting;
  std::ranges::stable_sort(queue_, {}, &Claim::since);
  touch();
}

}  // namespace adbproxy
