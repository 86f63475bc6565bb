#include "proxy/lab/lease/leases.h"

#include <fmt/format.h>

#include <algorithm>
#include <functional>
#include <utility>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/address.h"
#include "proxy/lab/common/amounts.h"
#include "proxy/lab/fleet/holds.h"
#include "proxy/lab/lease/store.h"
#include "proxy/lab/link/cause.h"
#include "proxy/lab/link/channel.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxLeases = 8192;
constexpr size_t kMaxLeasesForOne = 4096;
constexpr Duration kDrainTime = 1h;
// A lease outlasts an outage of kLeaseSilence. The last ping can be 5 s older than the outage, and
// the holder takes a moment to link again.
constexpr Duration kHolderSilence = Duration(kLeaseSilence) + 10s;

// The steady clock goes on until the host boots again.
const std::string& host_boot_id() {
  static const auto text = read_file("/proc/sys/kernel/random/boot_id");
  static const std::string id(text ? trim(*text) : random_token());
  return id;
}

// The caller finds its source.
Result<Lease> lease_in(const Form& record) {
  auto request = LeaseRequest::parse(record, 0);
  if (!request) return request.error();
  std::string address = record.get("address");
  auto ip = Ip::parse(std::string(cut(address, '%').first));
  if (!ip || record.get("id").empty() || record.get("serial").empty())
    return error("a field is missing");
  ip->scope = parse_number<uint32_t>(cut(address, '%').second).value_or(0);
  Client holder{*ip, record.get("holder"), record.get("link"), record.get("key")};
  Lease lease{.id = record.get("id"), .request = *request, .holder = holder};
  lease.serials = record.all("serial");
  // The calendar may have been set since the record was written.
  Millis offset =
      record.get("boot") == host_boot_id() ? record.number("offset") : calendar_offset();
  auto moment = [&](std::string_view key) { return record.number(key) - offset; };
  lease.request.since = moment("asked");
  lease.granted = moment("granted");
  if (record.number("expires") != 0) lease.expires = moment("expires");
  return lease;
}

// The caller adds its source.
Form record_of(const Lease& lease) {
  const Client& holder = lease.holder;
  Form record = lease.request.form();
  record.add("id", lease.id).add("address", holder.address.text()).add("holder", holder.user);
  record.add("link", holder.link).add("key", holder.key);
  for (const std::string& serial : lease.serials) record.add("serial", serial);
  record.add("boot", host_boot_id()).add_number("offset", calendar_offset());
  return record.add_number("asked", on_calendar(lease.request.since))
      .add_number("granted", on_calendar(*lease.granted))
      .add_number("expires", on_calendar(lease.expires));
}

}  // namespace

Leases::Leases(Fleet& fleet, const Gate& gate, PropertyReader& reader,
               const LeaseSettings& settings, RemoteLab::Role role)
    : LeaseMachine(settings.longest ? settings.longest->count() : kNever),
      parts_{settings, *this, fleet, gate, reader},
      fleet_(fleet),
      quota_("leases and waiters", "end some", kMaxLeases, kMaxLeasesForOne) {
  for (LabUpstream& upstream : fleet.upstreams()) {
    // To a job every upstream is a lab, so that a stock server gets a clear refusal.
    if (role != RemoteLab::Role::job) pools_.try_emplace(&upstream, parts_, upstream);
    labs_.try_emplace(&upstream, parts_, upstream, role);
  }
  if (!settings.labels.empty())
    parts_.labels.emplace(settings.labels, [this] { devices_changed(); });
  fleet.observe(this);
  fleet.on_use(std::bind_front(&Leases::used, this));
  reader.on_read([this] { devices_changed(); });
  devices_changed();
  tasks_.add(keep_time());
}

Leases::~Leases() { leases_.clear(); }  // their admissions point into our quota

Status Leases::start() {
  for (const auto& [upstream, lab] : labs_) {
    bool is_proxy = upstream->destination().joins || !upstream->destination().fingerprint.empty();
    if (is_proxy && !lab.refusal.empty()) return error("{}: {}", upstream->name(), lab.refusal);
  }
  if (auto loaded = parts_.labels ? parts_.labels->file.load() : Status{}; !loaded) return loaded;
  auto records = parts_.store.load();
  if (!records) return records.error();
  for (const Form& record : *records) {
    if (auto taken = take_up(record); !taken)
      log::warn("dropping a lease in {}: {}", parts_.settings.file, taken.error().text);
  }
  has_started_ = true;
  return parts_.store.save_now();
}

Status Leases::take_up(const Form& record) {
  auto upstream = std::ranges::find(fleet_.upstreams(), record.get("lab"), &LabUpstream::lab);
  if (upstream == fleet_.upstreams().end()) return error("its lab is no longer one of ours");
  ServerPool& pool = pools_.at(&*upstream);
  if (record.flag("reset")) {
    pool.restore(record.get("serial"), {record.get("phone")}, {});
    return {};
  }
  if (is_token(record.get("released"))) {
    labs_.at(&*upstream).restore_drop(record);
    return {};
  }
  auto lease = lease_in(record);
  if (!lease) return lease.error();
  lease->source = &labs_.at(&*upstream);
  if (!record.flag("remote")) {
    lease->source = &pool;
    for (const std::string& serial : lease->serials)
      pool.restore(serial, {record.get("phone " + serial), record.get("usb " + serial)}, lease->id);
  }
  return restore(std::move(*lease));
}

Task<> Leases::finish_jobs() {
  drain();
  log::info("draining: no more leases are granted; running jobs: {}", running_jobs());
  for (Deadline deadline = after(kDrainTime); running_jobs() > 0 && !passed(deadline);)
    co_await lease_ended_.wait(deadline);
  if (running_jobs() > 0) log::warn("jobs that still run after an hour: {}", running_jobs());
  // A lab behind us would keep the last job's device for a minute.
  Deadline deadline = after(kLabTime);
  for (auto& [upstream, lab] : labs_) co_await lab.flush(deadline);
}

Task<> Leases::stop() {
  parts_.is_stopping = true;
  for (auto& [upstream, pool] : pools_) pool.stop();
  return parts_.store.close();
}

// Null if the upstream grants its own leases.
ServerPool* Leases::pool_in_use(const LabUpstream& upstream) {
  return pools_.contains(&upstream) && !upstream.was_proxy() ? &pools_.at(&upstream) : nullptr;
}

// Null for a device that is behind another adbproxy.
const PoolEntry* Leases::entry_of(const Lease& lease, const std::string& serial) const {
  const LabUpstream* upstream = lease.source->upstream;
  return lease.source == &labs_.at(upstream) ? nullptr : pools_.at(upstream).find(serial);
}

void Leases::devices_changed() {
  std::vector<LeaseSource*> sources;
  for (const LabUpstream& upstream : fleet_.upstreams()) {
    if (ServerPool* pool = pool_in_use(upstream)) {
      sources.push_back(pool);
      pool->restock();
    } else {
      sources.push_back(&labs_.at(&upstream));
      if (!sources.back()->refusal.empty() && refused_.insert(&upstream).second)
        log::warn("no device of {} is granted: {}", upstream.name(), sources.back()->refusal);
    }
  }
  set_sources(sources);
}

Task<> Leases::keep_time() {
  for (; !parts_.is_stopping; co_await sleep_for(250ms)) {
    if (!has_started_) continue;
    tick();
    if (parts_.labels) parts_.labels->file.refresh();
    for (const LabUpstream& upstream : fleet_.upstreams()) {
      if (ServerPool* pool = pool_in_use(upstream)) pool->review();
    }
    if (parts_.labels && fleet_.all_tried() && !fleet_.outage() && !parts_.reader.has_pending())
      parts_.labels->warn_of_strangers();
  }
}

Task<> Leases::serve(Client holder, BufferedStream socket) {
  Channel channel(std::move(socket));
  channel.send("OKAY");
  uint64_t connection = connect([&](const std::string& token, const LeaseStatus& status) {
    channel.send(frame(status.form(token, now()).text()));
  });
  Parting parting = Parting::broken;
  Millis heard = now();
  ScopeExit part([&] { disconnect(connection, parting, now() - heard); });
  for (;; heard = now()) {
    auto text = co_await channel.read(kHolderSilence);
    if (parts_.is_stopping) break;  // it must say that to our successor
    if (!text) {
      if (text.error().kind != Error::Kind::link_lost) parting = Parting::closed;
      if (!channel.peer().ended) parting = Parting::fell_silent;
      break;
    }
    Form message = Form::parse(*text);
    if (list_has("ask,release,lapse", message.get("do"))) {
      receive(connection, holder, message);
    } else if (!channel.backed_up()) {
      channel.send(frame("state=ping"));
    }
  }
}

Task<> Leases::end_all(const Eviction& eviction) {
  for (auto next = leases_.begin(); next != leases_.end();) {
    Lease& lease = next++->second;
    if (eviction.hits(lease.holder, {})) end(lease, std::string(eviction.why));
  }
  return confirm_save();
}

Result<std::shared_ptr<void>> Leases::admit(const Lease& lease) {
  auto slot = quota_.take(lease.holder);
  if (!slot && !lease.granted) return slot.error();  // waiters never crowd a holder out
  auto confinement = lease.request.alone ? fleet_.holds.confine(lease.holder.link) : nullptr;
  return std::shared_ptr<void>(std::make_shared<std::pair<Quota::Slot, std::shared_ptr<void>>>(
      slot ? std::move(*slot) : nullptr, confinement));
}

void Leases::lock_devices(const Lease& lease) {
  const Hold* before = fleet_.holds.find(lease.keys().front());
  if (has_started_ && (before == nullptr || before->lease != lease.id)) {
    totals_.granted++;
    totals_.waited_ms += *lease.granted - lease.request.since;
    const LeaseOrigin& origin = lease.origin;
    bool is_own = origin.lease.empty() || origin.lease == lease.id;
    log::info("lease {} granted to {}: {}{}", lease.id, lease.holder_text(),
              fmt::join(names_of(lease), ", "),
              is_own ? "" : fmt::format("; at the lab it is lease {}", origin.lease));
  }
  for (const DeviceKey& key : lease.keys()) {
    if (const PoolEntry* entry = entry_of(lease, key.second)) fleet_.pins.pin(key, entry->usb);
    fleet_.hold(key,
                {Hold::Kind::leased, lease.holder_text(), lease.holder, lease.id, *lease.granted,
                 fleet_.serial_of(key), lease.request.user.empty() ? "" : lease.who()});
  }
}

void Leases::unlock_devices(const Lease& lease, const std::string& why) {
  Millis held = now() - *lease.granted;
  lease_ended_.notify();
  totals_.ended++;
  totals_.held_ms += held;
  if (lease.report.fault) totals_.faults[fault_name(lease.report.fault->kind)]++;
  log::info("lease {} ended: holder {}, job '{}', devices {}, waited {}, held {}: {}{}", lease.id,
            lease.who(), lease.request.name, fmt::join(names_of(lease), ", "),
            duration_text(*lease.granted - lease.request.since), duration_text(held), why,
            lease.report.text());
  for (const DeviceKey& key : lease.keys()) {
    std::string serial = fleet_.serial_of(key);
    if (fleet_.pins.unpin(key)) pools_.at(key.first).restock();
    fleet_.holds.lift(key);
    fleet_.evict(
        {[&](const Client&, std::string_view used_serial) { return used_serial == serial; },
         "the lease ended"});
  }
}

void Leases::note_unserved(const Lease& lease, const std::string& why) {
  bool is_unmatched = lease.told && lease.told->state == LeaseStatus::State::none;
  (is_unmatched ? totals_.unmatched : totals_.given_up)++;
  std::string wants = lease.request.wants_text();
  std::string_view news = lease.told ? lease.told->text : why;
  log::info("{} {} after {}, wanting {} of {}: {}", lease.holder_text(),
            is_unmatched ? "found no match" : "gave up in the queue",
            duration_text(now() - lease.request.since), lease.request.count,
            wants.empty() ? "any device" : wants, cut(news, '\n').first);
}

void Leases::save(const Lease& lease) {
  Form record;
  if (lease.state == Lease::State::held) {
    bool is_remote = lease.source == &labs_.at(lease.source->upstream);
    record = record_of(lease).add("lab", lease.source->lab).add_flag("remote", is_remote);
    for (const std::string& serial : lease.serials) {
      if (const PoolEntry* entry = entry_of(lease, serial))
        record.add("phone " + serial, entry->phone).add("usb " + serial, entry->usb);
    }
  }
  parts_.store.put(lease.id, record);
  tasks_.add(confirm_save());
}

Task<> Leases::confirm_save() {
  uint64_t count = changes();
  co_await parts_.store.flush();
  saved(count);
}

std::vector<std::string> Leases::names_of(const Lease& lease) const {
  std::vector<std::string> names;
  for (const DeviceKey& key : lease.keys()) names.push_back(fleet_.serial_of(key));
  return names;
}

}  // namespace adbproxy
