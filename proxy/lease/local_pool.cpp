// The pool's queue.
#include "proxy/lease/local_pool.h"

#include <algorithm>
#include <functional>

#include "protocol/text.h"

namespace adbproxy {
namespace {

constexpr Millis kOfferTime = 10'000;
// Thousands may wait, so their places are told seldom, and to a few at a time.
constexpr size_t kNewsAtOnce = 100;
constexpr size_t kHoldersShown = 4;

// Keeps a phone from the younger waiters.
void speak_for(LocalPool::Entry& entry) {
  entry.is_spoken_for = true;
  for (LocalPool::Entry* twin : entry.twins) twin->is_spoken_for = true;
}

// A job does not end before a `run` inside it does.
bool is_held_around(const LocalPool::Entry& entry, const LeaseRequest& inner) {
  auto is_outers = [&](const LocalPool::Entry* each) {
    return each->is_leased() && list_has(inner.within, each->claim->request.job);
  };
  return !inner.within.empty() &&
         (is_outers(&entry) || std::ranges::any_of(entry.twins, is_outers));
}

}  // namespace

void LocalPool::touch() {
  is_touched_ = true;
  wake();
}

void LocalPool::ask(const std::string& id, const LeaseRequest& request) {
  auto [place, is_new] = claims_.try_emplace(id, Claim{id, request});
  Claim& claim = place->second;
  if (is_new || request.take != claim.request.take || request.yields) touch();
  claim.request = request;
  if (!is_new) return;
  queue_.insert(std::ranges::upper_bound(queue_, claim.since, {}, &Claim::since), &claim);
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
  std::erase(queue_, &claim);
  for (Entry* entry : claim.devices) {
    if (claim.state == Claim::State::held) {
      entry->needs_reset = after_lease_ == AfterLease::reset;
      entry->lapsed = ending == Ending::lapsed && !entry->needs_reset ? id : "";
    }
    set_free(*entry);
    changed(*entry);
  }
  touch();
}

void LocalPool::serve() {
  if (!is_touched_ && machine_.now() < next_due_) return;
  next_due_ = kNever;
  for (auto& [serial, entry] : entries_) {
    if (!entry.needs_reset && entry.problem.empty()) continue;
    if (machine_.now() >= entry.retry) start_inspection(entry);
    if (!entry.is_inspected) next_due_ = std::min(next_due_, entry.retry);
  }
  for (Claim* claim : std::vector(queue_)) advance(*claim);  // which can reorder it
  if (!std::exchange(is_touched_, false)) return tell_news();
  for (auto& [serial, entry] : entries_) {
    std::string why = obstacle(entry);
    std::tuple standing(entry.claim, entry.is_leased(), why);
    entry.has_news = std::exchange(entry.standing, standing) != standing;
    entry.is_spoken_for = entry.claim != nullptr || !why.empty();
    entry.is_reserved = false;
    entry.is_awaited = false;
    entry.waiters = 0;
  }
  for (Claim* claim : queue_) {
    size_t place = claim->place;
    if (claim->state == Claim::State::waiting) queue_up(*claim);
    if (claim->place == 0 || claim->place != place ||
        std::ranges::any_of(claim->fits, &Entry::has_news))
      claim->may_have_news = true;
  }
  tell_news();
  for (auto& [serial, entry] : entries_) {
    if (entry.had_twins || !entry.twins.empty()) changed(entry);
    entry.had_twins = !entry.twins.empty();
  }
}

// Gives a waiter the best free devices, if there are enough. If not, it keeps the free ones that it
// could use from younger waiters, so that small jobs cannot starve it.
void LocalPool::queue_up(Claim& claim) {
  std::vector<Entry*> free;
  size_t existing = 0;
  size_t sound = 0;  // one that is set aside may never be free, so none is kept idle for its sake
  for (Entry* entry : claim.fits) {
    if (has_better_name(*entry, claim) || is_held_around(*entry, claim.request)) continue;
    if (!entry->is_spoken_for) free.push_back(entry);
    existing += entry->problem.empty() || entry->device ? 1 : 0;
    sound += entry->problem.empty() ? 1 : 0;
  }
  claim.place = 0;
  if (free.size() >= claim.request.count) return offer(claim, std::move(free));
  if (existing < claim.request.count) return;
  claim.place = SIZE_MAX;
  for (Entry* entry : claim.fits) {
    if (sound >= claim.request.count) {
      speak_for(*entry);
      entry->is_reserved = true;
      for (Entry* twin : entry->twins) twin->is_reserved = true;
    }
    claim.place = std::min(claim.place, ++entry->waiters);
  }
  if (sound >= claim.request.count) recall(claim, claim.request.count - free.size());
}

// A device that nobody is using comes first, and among those the one that has rested longest.
void LocalPool::offer(Claim& claim, std::vector<Entry*> free) {
  std::set<std::string> in_use = serials_in_use();
  std::ranges::stable_sort(free, {}, [&](const Entry* entry) {
    return std::pair(in_use.contains(entry->device->serial), entry->device->last_used());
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
  auto is_good = [&](const Entry* entry) {
    return fits(*entry, claim) && obstacle(*entry).empty();
  };
  if (!std::ranges::all_of(claim.devices, is_good)) {
    requeue(claim);
  } else if (claim.state == Claim::State::checking) {
    claim.state = Claim::State::held;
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
  for (Entry* entry : std::exchange(claim.devices, {})) set_free(*entry);
  claim.state = Claim::State::waiting;
  std::ranges::stable_sort(queue_, {}, &Claim::since);
  touch();
}

void LocalPool::tell_news() {
  Millis now = machine_.now();
  // The machine's answer to one piece of news can change the claims.
  std::vector<std::pair<std::string, LeaseStatus>> news;
  bool may_refresh = now >= next_refresh_;
  if (may_refresh) next_refresh_ = now + 1000 + 2 * static_cast<Millis>(queue_.size());
  for (Claim* claim : queue_) {
    bool waits = claim->state == Claim::State::waiting;
    // A device may be just coming free, and one that does not queue must not miss it.
    if (!claim->may_have_news || (waits && is_touched_)) continue;
    bool is_refresh = waits && claim->told && claim->told->state < LeaseStatus::State::offered &&
                      (claim->told->state == LeaseStatus::State::waiting) == (claim->place > 0);
    if (is_refresh && (!may_refresh || news.size() >= kNewsAtOnce)) {
      if (may_refresh) next_refresh_ = now;
      next_due_ = std::min(next_due_, next_refresh_);
      continue;
    }
    auto status = status_of(*claim);
    if (!status) continue;
    claim->may_have_news = false;
    if (std::exchange(claim->told, status) != status) news.emplace_back(claim->id, *status);
  }
  for (auto& [id, status] : news) machine_.hear(*this, id, std::move(status));
}

// Nothing while devices that we have yet to read may change the answer.
std::optional<LeaseStatus> LocalPool::status_of(const Claim& claim) const {
  using enum LeaseStatus::State;
  if (claim.state == Claim::State::lost) return LeaseStatus{ended, std::string(kLeaseLost)};
  if (claim.is_recalled)
    return LeaseStatus{ended, "its holder's connection closed, and its device was wanted"};
  if (claim.state != Claim::State::waiting) {
    LeaseStatus status{claim.state == Claim::State::held ? held : offered};
    for (const Entry* entry : claim.devices) status.serials.push_back(entry->serial);
    return status;
  }
  bool has_offer = claim.told && claim.told->state == offered;  // which must be taken back
  if (knowledge_ == Knowledge::unread && !has_offer && (!claim.told || claim.place == 0))
    return std::nullopt;
  auto is_outers = [&](const Entry* entry) { return is_held_around(*entry, claim.request); };
  if (claim.place == 0 && std::ranges::any_of(claim.fits, is_outers)) {
    return LeaseStatus{ended,
                       "the device that fits is held by the job that this runs in, and would never "
                       "come free; drop the inner `adbproxy run`"};
  }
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

}  // namespace adbproxy
