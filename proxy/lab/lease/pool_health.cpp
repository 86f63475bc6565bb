// When a pool's devices are inspected or polled, and what follows from a failure.
#include <algorithm>
#include <string>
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

}  // namespace

void LocalPool::start_due_inspections() {
  for (auto& [serial, entry] : stock_.entries) {
    bool needs_recovery = when_missing_ == WhenMissing::recover && entry.is_missing() &&
                          !entry.labels.is_out_of_service() && entry.claim == nullptr;
    if (!entry.needs_reset && entry.problem.empty() && !needs_recovery) continue;
    if (machine_.now() >= entry.retry) start_inspection(entry);
    if (!entry.is_inspected) next_due_ = std::min(next_due_, entry.retry);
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
  if (outcome) entry.needs_reset = false;
  record_outcome(entry, outcome);
}

void LocalPool::record_outcome(Entry& entry, const Status& outcome) {
  entry.problem = outcome ? "" : outcome.error().text.substr(0, 300);
  entry.pause = outcome ? 0 : std::clamp(entry.pause * 2, kFirstRetry, kLastRetry);
  entry.retry = machine_.now() + entry.pause;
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
