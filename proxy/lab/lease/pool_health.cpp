// When a pool's devices are inspected or polled, and what follows from a failure.
#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/local_pool.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/pool_state.h"

namespace adbproxy {
namespace {

constexpr Millis kLastRetry = 600'000;
constexpr Millis kIdlePoll = 60'000;
constexpr Millis kEagerPoll = 4'000;
constexpr size_t kPollsAtOnce = 16;  // which leaves the reader room for the checks

// Only what a property's full name asks for can change without a reboot.
bool awaits_a_property(const Claim* claim) {
  return claim->state == Claim::State::waiting &&
         std::ranges::any_of(claim->wants, &Want::is_for_property);
}

// Whether nothing keeps the phone from a grant but, perhaps, what a poll would tell.
bool is_idle(const PoolEntry& entry) {
  return !entry.is_kept() && std::ranges::none_of(entry.twins, &PoolEntry::is_kept) &&
         entry.problem.empty() && !entry.labels.is_out_of_service() && !entry.has_namesake;
}

void schedule_retry(PoolEntry& entry, Millis now) {
  entry.pause = std::clamp(entry.pause * 2, kFirstRetry, kLastRetry);
  entry.retry = now + entry.pause;
}

}  // namespace

// A device that has yet to answer has shown neither that it is usable nor that it is not.
void LocalPool::note_usability(Entry& entry) {
  if (entry.is_booting() && !std::exchange(entry.was_seen_booting, true))
    entry.reboot_ends = machine_.now() + kRebootTime;
  if (entry.is_server_up && (!entry.is_online() || entry.is_booting())) {
    if (entry.unusable_since != kNever) return;
    entry.unusable_since = machine_.now();
    if (entry.is_inspected || entry.needs_reset) return;
    entry.pause = kFirstRetry;
    entry.retry = machine_.now() + entry.pause;
  } else if (!entry.is_server_up || properties_of(*entry.device)) {
    if (std::exchange(entry.unusable_since, kNever) != kNever) entry.reboot_ends = 0;
    entry.was_seen_booting = false;
  }
}

void LocalPool::start_due_inspections() {
  for (auto& [serial, entry] : stock_.entries) {
    bool is_booting = entry.is_booting() && entry.unusable_since != kNever;
    if (is_booting && machine_.now() < entry.reboot_ends)
      next_due_ = std::min(next_due_, entry.reboot_ends);
    entry.is_stuck_booting =
        is_booting && (entry.is_stuck_booting || machine_.now() >= entry.reboot_ends);
    bool may_recover =
        when_unusable_ == WhenUnusable::recover && entry.claim == nullptr && !entry.needs_reset;
    Millis recovery = may_recover ? entry.recovery_due() : kNever;
    if (!entry.needs_reset && entry.problem.empty() && recovery == kNever) continue;
    Millis due = recovery == kNever ? entry.retry : std::max(entry.retry, recovery);
    if (machine_.now() >= due && !entry.is_inspected) {
      start_inspection(entry);
      entry.is_recovering = entry.is_inspected && recovery != kNever;
    }
    if (!entry.is_inspected) next_due_ = std::min(next_due_, due);
  }
}

// No program runs on a phone that is busy under another serial.
void LocalPool::start_inspection(Entry& entry) {
  auto is_busy = [](const Entry* twin) { return twin->claim != nullptr || twin->is_inspected; };
  if (entry.is_inspected || std::ranges::any_of(entry.twins, is_busy)) return;
  entry.is_inspected = true;
  inspect(entry);
}

void LocalPool::inspected(const std::string& serial, const Status& outcome) {
  Entry& entry = stock_.entries.at(serial);
  entry.is_inspected = false;
  note_answer(entry);
  if (std::exchange(entry.is_recovering, false)) {
    entry.was_seen_booting = false;
    note_usability(entry);
    schedule_retry(entry, machine_.now());
    refresh(entry);
    return touch();
  }
  // A reset program may end with a reboot.
  if (outcome)
    entry.reboot_ends = std::exchange(entry.needs_reset, false) ? machine_.now() + kRebootTime : 0;
  record_outcome(entry, outcome);
}

void LocalPool::record_outcome(Entry& entry, const Status& outcome) {
  entry.problem = outcome ? "" : outcome.error().text.substr(0, 300);
  schedule_retry(entry, machine_.now());
  if (outcome) entry.pause = entry.retry = 0;
  entry.last_poll = machine_.now();
  refresh(entry);
  changed(entry);
  touch();
}

// adb goes on listing a phone that has frozen, and tells nobody when a property changes.
void LocalPool::poll_devices() {
  Millis now = machine_.now();
  if (now < next_polls_ || stock_.outage) return;
  next_polls_ = now + 1000;
  Millis idle_pause = std::ranges::any_of(queue_, awaits_a_property) ? kEagerPoll : kIdlePoll;
  std::vector<const Entry*> due;
  for (const auto& [serial, entry] : stock_.entries) {
    if (!entry.is_online() || polling_.contains(entry.device)) continue;
    Millis pause = entry.may_be_stale ? kEagerPoll : idle_pause;
    if ((entry.may_be_stale || is_idle(entry)) && now >= entry.last_poll + pause)
      due.push_back(&entry);
  }
  std::ranges::sort(due, {}, &Entry::last_poll);
  due.resize(std::min(due.size(), kPollsAtOnce - polling_.size()));
  for (const Entry* entry : due) {
    polling_.insert(entry->device);
    poll(*entry);
  }
}

bool LocalPool::polled(const DevicePtr& device, const Status& outcome) {
  if (polling_.size() == kPollsAtOnce) {  // others may be due
    next_polls_ = 0;
    wake();
  }
  polling_.erase(device);
  auto found = stock_.entries.find(device->origin.serial);
  if (found == stock_.entries.end() || found->second.device != device) return false;
  Entry& entry = found->second;
  entry.last_poll = machine_.now();
  note_answer(entry);
  match(entry);
  if (outcome || !is_idle(entry) || stock_.outage) return false;
  record_outcome(entry, outcome);
  return true;
}

}  // namespace adbproxy
