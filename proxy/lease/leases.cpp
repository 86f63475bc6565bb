#include "proxy/lease/leases.h"

#include <algorithm>

#include "protocol/bytes.h"
#include "proxy/loop/log.h"

namespace adbproxy {
namespace {

using News = LeaseStatus::State;
using Stage = Lease::State;

constexpr size_t kMaxLeases = 8192;
constexpr size_t kMaxLeasesForOne = 4096;
constexpr Duration kOfferTime = 10s;
// A holder hears of its grant once that is on the disk, unless the disk is slow.
constexpr Duration kSaveTime = 20ms;

std::string digest_of(std::string_view a, std::string_view b) {
  return to_hex(sha256(fmt::format("{} {}", a, b))).substr(0, kTokenSize);
}

// A lab knows neither our name for it nor the prefix that we give its serials.
std::vector<Want> wants_for(const Upstream& lab, std::vector<Want> wants) {
  std::erase_if(wants,
                [&](const Want& want) { return want.key == "lab" && want.accepts(lab.lab()); });
  for (Want& want : wants) {
    if (want.key != "serial" && want.key != "lab") continue;
    std::string pattern;
    for (std::string_view choice : split(want.pattern, ',')) {
      consume(choice = trim(choice), lab.lab() + (want.key == "lab" ? '/' : '.'));
      append_item(pattern, ",", choice);
    }
    if (!pattern.empty()) want.pattern = pattern;
  }
  return wants;
}

}  // namespace

Leases::Leases(Fleet& fleet, const Gate& gate, PropertyReader& reader, Settings settings)
    : fleet_(fleet),
      settings_(std::move(settings)),
      pool_(fleet, gate, reader),
      resets_(fleet, settings_.reset, [this] { holds_changed(); }),
      store_(settings_.file, [this] { return content(); }),
      quota_("leases and waiters", "end some", kMaxLeases, kMaxLeasesForOne) {
  fleet.observe(this);
  fleet.on_use = [this](const Client& client, const Device& device) {
    std::erase_if(lapsed_, [&](const auto& entry) {
      const Lease& lease = entry.second;
      return lease.holder.link != client.link && lease.upstream == device.upstream &&
             std::ranges::count(lease.serials, device.origin.serial) > 0;
    });
  };
  for (Upstream& upstream : fleet.upstreams()) {
    lines_.try_emplace(&upstream, upstream,
                       [this, &upstream](const std::string& id, LeaseStatus news) {
                         if (Lease* lease = find(id)) lease->verdicts[&upstream] = std::move(news);
                         review_soon(id);
                       });
  }
  tasks_.add(follow_properties(reader));
  tasks_.add(keep_time());
}

Status Leases::start() {
  auto records = store_.load();
  if (!records) return records.error();
  for (const Form& record : *records) {
    auto upstream = std::ranges::find(fleet_.upstreams(), record.get("lab"), &Upstream::lab);
    auto stored = Lease::from_record(record);
    if (upstream == fleet_.upstreams().end()) stored = error("its lab is no longer one of ours");
    if (record.flag("reset") && upstream != fleet_.upstreams().end()) {
      if (resets_.enabled()) resets_.start({&*upstream, record.get("serial")});
      continue;
    }
    auto lease = stored ? admit(std::move(*stored)) : stored.error();
    if (!lease) {
      log::warn("dropping a lease in {}: {}", settings_.file, lease.error().text);
      continue;
    }
    (*lease)->upstream = &*upstream;
    if (!(*lease)->holder.link.empty()) (*lease)->lapses = after(kLeaseSilence);
    (*lease)->lapse_cause = "its holder did not return after our restart";
    place_holds(**lease);
    ask_labs(**lease);
  }
  fleet_.holds_changed();
  return store_.save_now();
}

LeaseFile Leases::content() {
  LeaseFile file;
  for (const Lease* lease : in_state(Stage::held)) file.records.push_back(lease->record());
  for (const auto& [key, hold] : fleet_.holds.all()) {
    if (hold.kind == Hold::Kind::leased) continue;
    file.records.emplace_back()
        .add_flag("reset", true)
        .add("lab", key.first->lab())
        .add("serial", key.second);
  }
  return file;
}

Task<> Leases::stop() {
  stopping_ = true;
  return store_.flush(after(2s));
}

std::string Leases::id_of(const Client& holder, const std::string& token) {
  return digest_of(holder.key, token);
}

Lease* Leases::find(const std::string& id) {
  auto place = leases_.find(id);
  return place == leases_.end() ? nullptr : &place->second;
}

std::vector<Lease*> Leases::in_state(Stage state) {
  std::vector<Lease*> found;
  for (auto& [id, lease] : leases_) {
    if (lease.state == state) found.push_back(&lease);
  }
  std::ranges::sort(found, {}, &Lease::place);
  return found;
}

Result<Lease*> Leases::admit(Lease lease) {
  auto slot = quota_.take(lease.holder.address);
  if (!slot) return slot.error();
  if (leases_.contains(lease.id)) return error("it is there twice");
  lease.slot = std::move(*slot);
  lease.place = {lease.asked, ++last_number_};
  if (lease.ask.alone) fleet_.holds.confine(lease.holder.link);
  std::string id = lease.id;
  return &leases_.emplace(id, std::move(lease)).first->second;
}

Result<Lease*> Leases::ask(const Client& holder, LeaseRequest ask, uint64_t connection, Tell tell) {
  std::string id = id_of(holder, ask.token);
  Lease* lease = find(id);
  if (lease == nullptr) {
    auto lapsed = lapsed_.extract(id);
    if (ask.held && !lapsed)
      return error("the lab has ended it, or has given its device to someone else meanwhile");
    Lease fresh{id, ask, holder};
    fresh.asked -= ask.waited_ms;
    if (ask.held) {
      fresh = std::move(lapsed.mapped());
      fresh.state = Stage::offered;
    }
    auto admitted = admit(std::move(fresh));
    if (!admitted) return admitted;
    lease = *admitted;
  }
  // Bytes that a partition had held up on an old connection can come after the new one's.
  if (connection < lease->connection) return lease;
  // A hub that was restarted comes back with another link.
  if (lease->holder != holder) {
    if (lease->ask.alone) fleet_.holds.set_free(lease->holder.link);
    lease->holder = holder;
    if (lease->ask.alone) fleet_.holds.confine(holder.link);
    if (lease->state == Stage::held) place_holds(*lease);
    holds_changed();
  }
  if (lease->connection != connection) lease->told.reset();
  lease->ask.take = ask.take;
  lease->ask.held = ask.held;
  lease->connection = connection;
  lease->tell = std::move(tell);
  if (lease->state != Stage::offered || ask.take) lease->lapses = Deadline::never;
  ask_labs(*lease);
  review_soon(id);
  return lease;
}

// With several places to wait at, we ask only for offers, so that the losers evict and reset
// nobody.
void Leases::ask_labs(Lease& lease) {
  for (auto& [upstream, line] : lines_) {
    bool waits = lease.state == Stage::waiting;
    if (waits ? !is_lab(*upstream) : !lease.is_remote || upstream != lease.upstream) {
      line.drop(lease.id);
      lease.verdicts.erase(upstream);
      continue;
    }
    LeaseRequest ask = lease.ask;
    ask.token = digest_of(lease.id + ask.token, upstream->lab());
    ask.wants = wants_for(*upstream, ask.wants);
    if (!fleet_.holds.one_job) ask.user = lease.who();
    ask.take = ask.take && (!waits || lines_.size() == 1);
    ask.waited_ms = 0;
    ask.alone = fleet_.holds.one_job;
    ask.held = ask.held || lease.state == Stage::held;
    line.ask(lease.id, ask, lease.asked);
  }
}

void Leases::connected(Upstream& /*upstream*/) {
  for (Lease* lease : in_state(Stage::waiting)) ask_labs(*lease);
}

void Leases::restock() {
  stale_stock_ = true;
  review_soon();
}

Task<> Leases::follow_properties(PropertyReader& reader) {
  for (;; restock()) co_await reader.progress.wait();
}

void Leases::review_soon(const std::string& id) {
  if (!id.empty()) changed_.insert(id);
  changes_++;
  if (!review_.running()) review_.start(after(0ms));
}

void Leases::review() {
  if (stopping_) return;
  if (!fleet_.holds.one_job && pool_.exists()) {
    if (std::exchange(stale_stock_, false)) pool_.restock();
    std::set<DeviceKey> offered;
    for (const Lease* lease : in_state(Stage::offered))
      std::ranges::copy(lease->keys(), std::inserter(offered, offered.end()));
    for (const Lease* lease : pool_.serve(in_state(Stage::waiting), offered, changes_))
      changed_.insert(lease->id);
  }
  for (const std::string& id : std::exchange(changed_, {})) {
    if (Lease* lease = find(id)) advance(*lease);
  }
}

// If there is none, it tells the holder how things stand, which may end the lease.
bool Leases::take_first_offer(Lease& lease) {
  auto offer = std::ranges::find_if(
      lease.verdicts, [](const auto& entry) { return entry.second.state >= News::offered; });
  if (offer == lease.verdicts.end()) {
    auto verdict = best_verdict(lease);
    if (verdict) verdict->state == News::ended ? end(lease, verdict->text) : tell(lease, *verdict);
    return false;
  }
  lease.state = Stage::offered;
  lease.is_remote = offer->first != nullptr;
  if (lease.is_remote) lease.upstream = offer->first;
  lease.serials = offer->second.serials;
  lease.verdicts.erase(nullptr);
  if (!lease.ask.take && !lease.is_remote) lease.lapses = after(kOfferTime);
  forget_lapsed_on(lease);
  ask_labs(lease);
  return true;
}

void Leases::advance(Lease& lease) {
  if (lease.state == Stage::waiting && !take_first_offer(lease)) return;
  if (lease.is_remote) {
    auto known = lease.verdicts.find(lease.upstream);
    News there = known == lease.verdicts.end() ? News::down : known->second.state;
    bool is_ours = lease.state == Stage::held || lease.ask.held;
    if (there == News::ended && is_ours) return end(lease, known->second.text);
    if (there < News::offered && !is_ours) return requeue(lease);  // the offer is gone
    if (lease.state == Stage::offered && there >= News::offered)
      lease.serials = known->second.serials;
    if (lease.state == Stage::offered && lease.ask.take && there != News::held) return;
  }
  if (lease.state == Stage::offered && !lease.ask.take) return tell(lease, {News::offered});
  if (lease.state == Stage::offered) grant(lease);
  tasks_.add(announce_grant(lease.id));
}

void Leases::requeue(Lease& lease) {
  lease.state = Stage::waiting;
  lease.lapses = Deadline::never;
  tell(lease, {News::waiting, "an offer was not taken in time"});
  ask_labs(lease);
  review_soon(lease.id);
}

// Nothing until all have answered.
std::optional<LeaseStatus> Leases::best_verdict(const Lease& lease) const {
  bool has_shelf = !fleet_.holds.one_job && pool_.exists();
  if (has_shelf && !lease.verdicts.contains(nullptr)) return std::nullopt;
  LeaseStatus best;
  std::string troubles;
  for (const auto& [upstream, line] : lines_) {
    if (is_lab(*upstream) && !lease.verdicts.contains(upstream)) return std::nullopt;
  }
  for (const auto& [upstream, news] : lease.verdicts) {
    if (upstream == nullptr && !has_shelf) continue;
    std::string text =
        upstream == nullptr
            ? news.text
            : fmt::format("{}: {}", upstream->lab().empty() ? upstream->name() : upstream->lab(),
                          news.text);
    append_item(news.state == News::waiting ? best.text : troubles, "\n", text);
    best.state = std::max(best.state, news.state);
  }
  if (best.state != News::waiting) best.text = troubles;
  return best;
}

void Leases::forget_lapsed_on(const Lease& lease) {
  std::erase_if(lapsed_, [&](const auto& entry) {
    const std::vector<std::string>& serials = entry.second.serials;
    return entry.second.upstream == lease.upstream &&
           std::ranges::find_first_of(serials, lease.serials) != serials.end();
  });
}

void Leases::grant(Lease& lease) {
  for (const DeviceKey& key : lease.keys()) {
    // A lab behind us has taken it from one of our holders, and its word of that is still to come.
    const Hold* earlier = fleet_.holds.find(key);
    if (Lease* loser = earlier == nullptr ? nullptr : find(earlier->lease))
      end(*loser, "the lab gave its device to someone else");
  }
  lease.state = Stage::held;
  if (lease.granted == 0) {
    lease.granted = wall_ms();
    set_term(lease, lease.term);
    totals_.granted++;
    totals_.waited_ms += lease.granted - lease.asked;
  }
  place_holds(lease);
  holds_changed();
  evict(lease, false, "the device was leased");
  ask_labs(lease);
  log::info("lease {} granted to {}: {}", lease.id, lease.holder_text(), devices_text(lease));
}

std::string Leases::devices_text(const Lease& lease) const {
  std::string text;
  for (const DeviceKey& key : lease.keys()) append_item(text, ", ", fleet_.serial_of(key));
  return text;
}

void Leases::place_holds(const Lease& lease) {
  for (const DeviceKey& key : lease.keys()) {
    fleet_.holds.place(key, {Hold::Kind::leased, lease.holder_text(), lease.holder, lease.id,
                             lease.granted, fleet_.serial_of(key)});
  }
}

void Leases::holds_changed() {
  fleet_.holds_changed();
  store_.save();
  review_soon();
}

void Leases::evict(const Lease& lease, bool holder_too, std::string_view why) {
  std::set<std::string, std::less<>> serials;
  for (const DeviceKey& key : lease.keys()) serials.insert(fleet_.serial_of(key));
  Hold own{Hold::Kind::leased, {}, lease.holder};
  fleet_.evict({[&](const Client& client, std::string_view serial) {
                  return serials.contains(serial) &&
                         (holder_too || !fleet_.holds.allows(client, &own, false));
                },
                why});
}

Task<> Leases::announce_grant(std::string id) {
  co_await store_.flush(after(kSaveTime));
  if (Lease* lease = find(id); lease != nullptr && lease->state == Stage::held)
    tell(*lease, {News::held});
}

void Leases::tell(Lease& lease, LeaseStatus news) {
  if (news.state >= News::offered) {
    for (const DeviceKey& key : lease.keys()) news.serials.push_back(fleet_.serial_of(key));
  }
  if (!lease.tell || lease.told == news) return;
  lease.told = news;
  lease.tell(news);
}

void Leases::set_term(Lease& lease, std::optional<Duration> term) {
  int64_t end = term ? wall_ms() + term->count() : INT64_MAX;
  if (settings_.longest) end = std::min(end, lease.granted + settings_.longest->count());
  lease.expires = end == INT64_MAX ? 0 : end;
  store_.save();
}

void Leases::end(Lease& ending, std::string why, bool lapsed) {
  Lease lease = std::move(leases_.extract(std::string(ending.id)).mapped());
  for (auto& [upstream, line] : lines_) line.drop(lease.id, lapsed);
  if (lease.ask.alone) fleet_.holds.set_free(lease.holder.link);
  tell(lease, {News::ended, why});
  if (lease.state != Stage::held) return review_soon();

  int64_t held = wall_ms() - lease.granted;
  totals_.ended++;
  totals_.held_ms += held;
  log::info("lease {} ended: holder {}, job '{}', devices {}, waited {}, held {}: {}", lease.id,
            lease.who(), lease.ask.name, devices_text(lease),
            duration_text(lease.granted - lease.asked), duration_text(held), why);
  bool resets = resets_.enabled() && !lease.is_remote;
  for (const DeviceKey& key : lease.keys()) resets ? resets_.start(key) : fleet_.holds.lift(key);
  holds_changed();
  evict(lease, true, "the lease ended");
  if (!lapsed || resets) return;
  if (lapsed_.size() >= kMaxLeases) lapsed_.erase(lapsed_.begin());
  lease.slot.reset();
  lease.verdicts.clear();
  lease.connection = 0;
  std::string id = lease.id;
  lapsed_.emplace(id, std::move(lease));
}

void Leases::end_all(const Eviction& eviction) {
  for (auto next = leases_.begin(); next != leases_.end();) {
    Lease& lease = next++->second;
    if (eviction.hits(lease.holder, {})) end(lease, std::string(eviction.why));
  }
}

// A hub has the long grace, to be restarted in. It gives its own holders the short one.
void Leases::disconnect(uint64_t connection, bool fell_silent) {
  for (auto next = leases_.begin(); next != leases_.end();) {
    Lease& lease = next++->second;
    if (lease.connection != connection) continue;
    lease.tell = nullptr;
    lease.lapses = after(fell_silent ? 0s : lease.ask.alone ? kLeaseGrace : kLeaseSilence);
    lease.lapse_cause = fell_silent ? "its holder fell silent" : "its holder's connection closed";
    if (lease.state != Stage::held) end(lease, {});
  }
}

Task<> Leases::keep_time() {
  for (; !stopping_; co_await sleep_for(250ms)) {
    int64_t now = wall_ms();
    for (auto next = leases_.begin(); next != leases_.end();) {
      Lease& lease = next++->second;
      if (lease.expires != 0 && now >= lease.expires) {
        end(lease,
            lease.holder.link.empty() ? "its time was up" : "it reached the lab's --max-lease");
      } else if (passed(lease.lapses) && lease.state == Stage::offered) {
        lease.place = {now, ++last_number_};  // or it would be offered the same again
        requeue(lease);
      } else if (passed(lease.lapses)) {
        end(lease, std::string(lease.lapse_cause), true);
      }
    }
    if (std::ranges::any_of(leases_, [&](const auto& entry) {
          return entry.second.verdicts.contains(nullptr) &&
                 entry.second.verdict_changes != changes_;
        }))
      review();
  }
}

Task<> Leases::flush(Upstream& lab, Deadline deadline) {
  LeaseClient& line = lines_.at(&lab);
  while (!line.is_settled() && !passed(deadline)) co_await line.settled.wait(deadline);
}

}  // namespace adbproxy
