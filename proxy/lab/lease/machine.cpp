#include "proxy/lab/lease/machine.h"

#include <algorithm>

#include "protocol/text.h"
#include "proxy/core/loop/system.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {
namespace {

using News = LeaseStatus::State;
using Stage = Lease::State;

constexpr size_t kMaxLapsed = 8192;
constexpr size_t kMaxOutbox = 65536;
constexpr std::string_view kDrainNews =
    "it restarts when its running jobs have ended, and waiters keep their places";

std::string named_news(const LeaseSource& source, const std::string& text) {
  return source.lab.empty() ? text : source.lab + ": " + text;
}

}  // namespace

Lease* LeaseMachine::find(const std::string& id) {
  auto place = leases_.find(id);
  return place == leases_.end() ? nullptr : &place->second;
}

std::vector<Lease*> LeaseMachine::in_state(Stage state) {
  std::vector<Lease*> found;
  for (auto& [id, lease] : leases_) {
    if (lease.state == state) found.push_back(&lease);
  }
  std::ranges::sort(found, {}, [](const Lease* lease) { return lease->request.since; });
  return found;
}

void LeaseMachine::set_sources(std::vector<LeaseSource*> sources) {
  if (sources == sources_) return;
  sources_ = std::move(sources);
  for (Lease* lease : in_state(Stage::waiting)) {
    ask_sources(*lease);
    tell_prospects(*lease);
  }
}

size_t LeaseMachine::running_jobs() const {
  return std::ranges::count_if(held_,
                               [&](const auto& id) { return leases_.at(id).is_running_job(); });
}

// Fails for a new lease that has nothing to wait for.
Status LeaseMachine::check_open(const LeaseRequest& request) const {
  if (is_draining_ && request.once)
    return error("it is draining, and grants nothing until it has restarted; try again then");
  std::string refusals;
  for (const LeaseSource* source : sources_) {
    if (source->refusal.empty()) return {};
    append_item(refusals, "\n", named_news(*source, source->refusal));
  }
  return error("{}", refusals);
}

// The job around an inner `run` would wait for it, and we for that job.
bool LeaseMachine::is_put_off(const Lease& lease) const {
  return is_draining_ && !lease.granted && lease.request.within.empty();
}

void LeaseMachine::drain() {
  is_draining_ = true;
  for (auto& [id, lease] : leases_) {
    if (!is_put_off(lease)) continue;
    lease.state = Stage::waiting;
    ask_sources(lease);
    tell_prospects(lease);
  }
}

uint64_t LeaseMachine::connect(Tell tell) {
  connections_[++last_connection_].tell = std::move(tell);
  return last_connection_;
}

void LeaseMachine::disconnect(uint64_t connection, Parting parting, Millis silence) {
  auto gone = connections_.extract(connection);
  if (!gone) return;
  for (const std::string& id : gone.mapped().leases) lose_holder(leases_.at(id), parting, silence);
}

// A hub's leases do not yield, so that it can be restarted. A lease that belongs to an address
// needs no connection. A tunnel closes when a laptop sleeps, so `keep` covers that parting too.
void LeaseMachine::lose_holder(Lease& lease, Parting parting, Millis silence) {
  bool may_have_died = parting == Parting::closed && lease.request.alone;
  if (lease.state != Stage::held)
    return end(lease, {}, may_have_died ? Ending::over : Ending::lapsed);
  bool is_silent = parting == Parting::fell_silent;
  Millis left = std::max(lease.request.keep, kLeaseSilence) - (is_silent ? kLeaseSilence : 0);
  if (left == 0) return end(lease, "its holder fell silent", Ending::lapsed);
  if (lease.holder.link.empty()) return;
  lease.lapses_at = due_at(now() + left);
  if (lease.request.keep > 0) {
    lease.lapse_cause = "its holder was away for longer than its --keep";
    lease.holder_last_heard = now() - silence;
    set_away(lease, true);
    ask_sources(lease);
  } else {
    lease.lapse_cause = parting == Parting::closed ? "its holder's connection closed"
                                                   : "its holder's connection broke";
    if (may_have_died) lease.yields_at = due_at(now() + kLeaseGrace);
  }
}

void LeaseMachine::set_connection(Lease& lease, uint64_t connection) {
  if (connections_.contains(lease.connection))
    connections_[lease.connection].leases.erase(lease.id);
  if (connections_.contains(connection)) connections_[connection].leases.insert(lease.id);
  lease.connection = connection;
}

void LeaseMachine::receive(uint64_t connection, const Client& holder, const Form& message) {
  std::string token = message.get("token").substr(0, kTokenSize + 1);
  if (message.get("do") == "ask") {
    auto request = LeaseRequest::parse(message, now());
    auto lease = request ? ask(connection, holder, *request) : request.error();
    if (!lease) send(connection, token, {News::ended, lease.error().text});
    return;
  }
  Lease* lease = find(derive_token(holder.key, token));
  Ending how = message.get("do") == "lapse" ? Ending::lapsed : Ending::over;
  if (lease != nullptr && connection >= lease->connection)
    release(*lease, JobReport::parse(message), how);
  send(connection, token, {News::ended, "released"});
}

Result<Lease*> LeaseMachine::ask(uint64_t connection, const Client& holder,
                                 const LeaseRequest& request) {
  // So a token works only with the key that made it.
  std::string id = derive_token(holder.key, request.token);
  if (!leases_.contains(id)) {
    auto lapsed = lapsed_.extract(id);
    if (request.held && !lapsed) return error("{}", kLeaseLost);
    if (Status open = request.held ? Status{} : check_open(request); !open) return open.error();
    if (request.held) lapsed.mapped().state = Stage::offered;
    leases_.emplace(id, request.held ? std::move(lapsed.mapped()) : Lease{id, request, holder});
  }
  Lease& lease = leases_.at(id);
  // Bytes that a partition had held up on an old connection can come after the new one's.
  if (connection < lease.connection) return &lease;
  // A hub that was restarted comes back with another link.
  if (std::exchange(lease.holder, holder) != holder || !lease.admission) {
    lease.admission.reset();
    auto admitted = admit(lease);
    if (!admitted) {
      end(lease, admitted.error().text);
      return admitted.error();
    }
    lease.admission = *admitted;
    if (lease.state == Stage::held) grant(lease);
  }
  if (lease.connection != connection) lease.told.reset();
  set_connection(lease, connection);
  lease.request.user = request.user;  // who may have come back from another address
  lease.request.account = request.account;
  lease.request.replaces = request.replaces;
  lease.request.ends = request.ends;
  set_away(lease, request.away);
  lease.request.take = request.take;
  lease.request.yields = request.yields;
  lease.yields_at = lease.lapses_at = kNever;
  ask_sources(lease);
  if (lease.state != Stage::waiting || !lease.answers.empty() || lease.asked.empty())
    advance(lease);
  return find(id);
}

// With several sources we ask only for offers, so that the losers evict and reset nobody.
void LeaseMachine::ask_sources(Lease& lease) {
  bool waits = lease.state == Stage::waiting;
  std::vector<LeaseSource*> asked = waits ? sources_ : std::vector{lease.source};
  const Lease* kept = waits ? predecessor_of(lease) : nullptr;
  if (kept != nullptr) asked.assign(lease.request.take ? 1 : 0, kept->source);
  if (is_put_off(lease)) asked.clear();
  LeaseRequest request = lease.request;
  request.user = lease.who();
  request.account = lease.account();
  request.replaces = kept == nullptr ? "" : kept->id;
  request.ends = std::min(request.ends, lease.expires);
  request.take = request.take && asked.size() == 1;
  request.held = lease.granted.has_value();
  for (LeaseSource* source : asked) {
    if (request.held || source->refusal.empty()) {
      source->ask(lease.id, request);
    } else {
      lease.answers[source] = {News::ended, source->refusal};
    }
  }
  for (LeaseSource* source : std::exchange(lease.asked, asked)) {
    if (std::ranges::count(asked, source) > 0) continue;
    source->drop(lease.id, Ending::lapsed);
    lease.answers.erase(source);
  }
}

void LeaseMachine::hear(LeaseSource& source, const std::string& id, LeaseStatus status) {
  Lease* lease = find(id);
  if (lease == nullptr || std::ranges::count(lease->asked, &source) == 0) return;
  lease->answers[&source] = std::move(status);
  advance(*lease);
}

// Does what follows from the holder's last request and the sources' last answers.
void LeaseMachine::advance(Lease& lease) {
  if (lease.state == Stage::waiting) {
    auto offer = std::ranges::find_if(
        lease.answers, [](const auto& answer) { return answer.second.state >= News::offered; });
    if (offer == lease.answers.end()) return tell_prospects(lease);
    lease.state = Stage::offered;
    lease.source = offer->first;
    ask_sources(lease);
  }
  // A lease that was granted stands while its source is silent or down.
  LeaseStatus answer =
      lease.answers.try_emplace(lease.source, LeaseStatus{News::down}).first->second;
  if (lease.granted && answer.state == News::ended) return end(lease, answer.text);
  if (!lease.granted && answer.state < News::offered) {
    lease.state = Stage::waiting;
    ask_sources(lease);
    return tell_prospects(lease);
  }
  if (answer.state == News::held) {
    lease.lab_ends_at = answer.ends;
    lease.origin = answer.origin;
    lease.origin.lab = lease.source->lab;
    if (!answer.origin.lab.empty()) append_item(lease.origin.lab, "/", answer.origin.lab);
  }
  if (lease.state == Stage::offered && answer.state >= News::offered) {
    lease.serials = answer.serials;
    if (!lease.request.take || answer.state != News::held) return tell(lease, {News::offered});
    Lease* kept = predecessor_of(lease);
    bool has_its_devices = kept != nullptr && kept->keys() == lease.keys();
    has_its_devices ? take_over(lease, *kept) : grant(lease);
  }
  if (lease.state == Stage::held) tell(lease, {News::held});
}

// Once all sources have answered, the most promising answer counts.
void LeaseMachine::tell_prospects(Lease& lease) {
  if (is_put_off(lease)) return tell(lease, {News::waiting, std::string(kDrainNews)});
  if (offer_takeover(lease) || lease.answers.size() < lease.asked.size()) return;
  LeaseStatus best;
  std::string troubles;
  for (LeaseSource* source : lease.asked) {
    const LeaseStatus& answer = lease.answers.at(source);
    append_item(answer.state == News::waiting ? best.text : troubles, "\n",
                named_news(*source, answer.text));
    best.state = std::max(best.state, answer.state);
  }
  if (best.state != News::waiting) best.text = troubles;
  best.state == News::ended ? end(lease, best.text) : tell(lease, best);
}

void LeaseMachine::grant(Lease& lease) {
  // A lab behind us has taken these from another of our holders, and its word is still to come.
  for (auto next = held_.begin(); next != held_.end();) {
    Lease& other = leases_.at(*next++);
    if (&other != &lease && other.source == lease.source &&
        std::ranges::find_first_of(other.serials, lease.serials) != other.serials.end())
      end(other, "the lab gave its device to someone else");
  }
  lease.state = Stage::held;
  held_.insert(lease.id);
  if (lease.request.away) away_.insert(lease.id);
  if (!lease.granted) {
    lease.granted = now();
    lease.expires = std::min(lease.expires, later(now(), std::min(lease.term, longest_)));
  }
  due_at(std::min(lease.expires, lease.lapses_at));
  lock_devices(lease);
  changes_++;
  save(lease);
  ask_sources(lease);
}

void LeaseMachine::set_term(Lease& lease, Millis term) {
  lease.expires = due_at(std::min(later(now(), term), later(*lease.granted, longest_)));
  changes_++;
  save(lease);
  ask_sources(lease);
}

Status LeaseMachine::restore(Lease stored) {
  if (leases_.contains(stored.id)) return error("it is there twice");
  auto admitted = admit(stored);
  if (!admitted) return admitted.error();
  stored.admission = *admitted;
  stored.request.yields = false;
  stored.request.away = stored.request.keep > 0;
  stored.holder_last_heard = now();
  if (!stored.holder.link.empty())
    stored.lapses_at = now() + std::max(stored.request.keep, kLeaseSilence);
  stored.lapse_cause = "its holder did not return after our restart";
  std::string id = stored.id;
  grant(leases_.emplace(id, std::move(stored)).first->second);
  return {};
}

void LeaseMachine::release(Lease& lease, JobReport report, Ending how) {
  set_connection(lease, 0);  // its holder needs no news of it
  lease.report = std::move(report);
  end(lease, how == Ending::lapsed ? "the hub lost its holder" : "released", how);
}

void LeaseMachine::end(Lease& ending, const std::string& why, Ending how) {
  Lease lease = std::move(leases_.extract(std::string(ending.id)).mapped());
  // That job's own report will find no lease.
  if (lease.is_running_job() && connections_.contains(lease.connection))
    lease.report.fault = error("the lease was lost").as(Error::Kind::lease_lost);
  bool was_held = std::exchange(lease.state, Stage::ended) == Stage::held;
  if (was_held) {
    held_.erase(lease.id);
    unlock_devices(lease, why);
    changes_++;
    save(lease);
  }
  if (!lease.granted && how == Ending::over && !lease.request.once) note_unserved(lease, why);
  for (LeaseSource* source : std::exchange(lease.asked, {})) {
    source->report(lease.id, lease.report);
    source->drop(lease.id, how);
  }
  if (away_.erase(lease.id) > 0) update_successors(lease);
  tell(lease, {News::ended, why});
  if (connections_.contains(lease.connection))
    connections_[lease.connection].leases.erase(lease.id);
  if (!was_held || how != Ending::lapsed) return;
  if (lapsed_.size() >= kMaxLapsed) lapsed_.erase(lapsed_.begin());
  lease.admission.reset();
  lease.answers.clear();
  lease.report = {};
  std::string id = lease.id;
  lapsed_.emplace(id, std::move(lease));
}

// A lab cannot tell a hub's users apart, so each hop forgets for itself.
void LeaseMachine::used(const Client& client, const Device& device) {
  std::erase_if(lapsed_, [&](const auto& entry) {
    const Lease& lease = entry.second;
    return lease.holder.link != client.link && lease.source->upstream == device.upstream &&
           std::ranges::count(lease.serials, device.origin.serial) > 0;
  });
}

Millis LeaseMachine::due_at(Millis moment) {
  next_due_ = std::min(next_due_, moment);
  return moment;
}

void LeaseMachine::tick() {
  Millis time = now();
  if (time < next_due_) return;
  next_due_ = kNever;
  for (auto next = leases_.begin(); next != leases_.end();) {
    Lease& lease = next++->second;
    due_at(std::min({lease.expires, lease.lapses_at, lease.yields_at}));
    if (time >= lease.expires) {
      end(lease,
          lease.holder.link.empty() ? "its time was up" : "it reached the lab's --max-lease");
    } else if (time >= lease.lapses_at) {
      end(lease, std::string(lease.lapse_cause), Ending::lapsed);
    } else if (time >= lease.yields_at) {
      lease.yields_at = kNever;
      lease.request.yields = true;
      ask_sources(lease);
    }
  }
}

void LeaseMachine::tell(Lease& lease, LeaseStatus status) {
  if (status.state >= News::offered) status.serials = names_of(lease);
  if (status.state == News::held) {
    status.ends = std::min(lease.lab_ends_at, lease.expires);
    status.origin = lease.origin;
  }
  status.keeps = status.state == News::held && lease.request.keep > 0;
  if (std::exchange(lease.told, status) != status)
    send(lease.connection, lease.request.token, std::move(status));
}

// Nobody hears of anything before the file has all that led to it, so a crash takes back no word.
void LeaseMachine::send(uint64_t connection, const std::string& token, LeaseStatus status) {
  outbox_.push_back({changes_, connection, token, std::move(status)});
  saved(outbox_.size() > kMaxOutbox ? changes_ : saved_);
}

void LeaseMachine::saved(uint64_t count) {
  saved_ = std::max(saved_, count);
  for (; !outbox_.empty() && outbox_.front().after <= saved_; outbox_.pop_front()) {
    const Message& message = outbox_.front();
    auto connection = connections_.find(message.connection);
    if (connection != connections_.end()) connection->second.tell(message.token, message.status);
  }
}

}  // namespace adbproxy
