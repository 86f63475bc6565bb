// A kept lease must not lock its own user out after a crash. So while its holder is away, a new job
// of that user with the same name and wants gets its devices as they are: no queue and no reset.
// The hop that the job dials finds the match, and names it to the labs behind by `replaces`.
#include <algorithm>
#include <cstdint>
#include <string>

#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {
namespace {

// A job that was already waiting while the holder still spoke is a second job, and not its
// successor.
bool may_take_over(const Lease& lease, const Lease& kept) {
  const LeaseRequest& ours = lease.request;
  const LeaseRequest& theirs = kept.request;
  if (!ours.alone) return ours.replaces == theirs.token && lease.holder.key == kept.holder.key;
  return theirs.alone && ours.name == theirs.name && ours.count == theirs.count &&
         ours.since >= kept.holder_last_heard && lease.account() == kept.account() &&
         std::ranges::is_permutation(ours.wants, theirs.wants, {}, &Want::text, &Want::text);
}

}  // namespace

void LeaseMachine::set_away(Lease& lease, bool is_away) {
  if (lease.request.away == is_away) return;
  lease.request.away = is_away;
  if (lease.state != Lease::State::held) return;
  is_away ? void(away_.insert(lease.id)) : void(away_.erase(lease.id));
  lock_devices(lease);
  update_successors(lease);
}

// For when `kept` has become free to take over, or is so no longer.
void LeaseMachine::update_successors(const Lease& kept) {
  for (auto& [id, lease] : leases_) {
    if (lease.state != Lease::State::waiting || !may_take_over(lease, kept)) continue;
    ask_sources(lease);
    offer_takeover(lease);
  }
}

// The kept lease that a waiter is to take over, or null.
Lease* LeaseMachine::predecessor_of(const Lease& lease) {
  if (lease.granted || is_put_off(lease)) return nullptr;
  auto found = std::ranges::find_if(away_, [&](const std::string& id) {
    const Lease& kept = leases_.at(id);
    return kept.source->refusal.empty() && may_take_over(lease, kept);
  });
  return found == away_.end() ? nullptr : &leases_.at(*found);
}

// A job that asks several labs takes only after an offer, which here needs no source.
bool LeaseMachine::offer_takeover(Lease& lease) {
  const Lease* kept = lease.request.take ? nullptr : predecessor_of(lease);
  if (kept == nullptr) return false;
  lease.source = kept->source;
  lease.serials = kept->serials;
  tell(lease, {LeaseStatus::State::offered});
  return true;
}

// --max-lease goes on counting. A hub hears of the grant before the end, and so does the same.
void LeaseMachine::take_over(Lease& lease, Lease& kept) {
  const std::string why = "a new job of its user took it over";
  uint64_t connection = kept.connection;
  std::string token = kept.request.token;
  lease.expires = kept.expires;
  set_connection(kept, 0);
  end(kept, why);
  grant(lease);
  tell(lease, {LeaseStatus::State::held});
  send(connection, token, {LeaseStatus::State::ended, why});
}

}  // namespace adbproxy
