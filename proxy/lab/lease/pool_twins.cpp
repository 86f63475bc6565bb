// Which of a pool's entries are one phone.
#include <algorithm>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/text.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/lease/labels.h"
#include "proxy/lab/lease/local_pool.h"
#include "proxy/lab/lease/pool_state.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxProvenTwins = 64;

// Emulators share one ro.serialno, and so do the cheap phones whose maker left a placeholder there.
std::string phone_of(const Device& device) {
  std::string_view number = properties_of(device)->get("ro.serialno");
  std::string lower = lowercase(number);
  bool is_placeholder = lower.find_first_not_of(lower.substr(0, 1)) == npos || lower == "unknown" ||
                        lower.starts_with("0123456789") || lower.starts_with("123456789");
  bool is_emulator = lower.starts_with("emulator") || lower.starts_with("cuttlefish") ||
                     device.origin.serial.starts_with("emulator-") ||
                     properties_of(device)->get("ro.kernel.qemu") == "1";
  return std::string(is_placeholder || is_emulator ? "" : number);
}

// Two boot ids show two phones only if the one that we knew first has answered since the other
// came. Until then it may be the stale entry of a phone that has rebooted.
bool may_have_rebooted(PoolEntry& older, PoolEntry& newer) {
  if (older.answer_round >= newer.boot_round) {
    older.has_clones = true;
    newer.has_clones = true;
    return false;
  }
  older.may_be_stale = true;
  return older.is_kept();  // or else the check before its next grant will tell
}

// For two entries with the same endpoint or ro.serialno. What their boot ids once showed is kept,
// since one of a rebooting phone's entries is stale, and one clone's reboot must not stop the rest.
bool are_twins(PoolEntry& a, PoolEntry& b) {
  if (!a.endpoint.empty() && a.endpoint == b.endpoint) return true;
  if (a.stands_alone || b.stands_alone) return false;
  if (a.proven_twins.contains(b.serial) || b.proven_twins.contains(a.serial)) return true;
  if (a.boot_id.empty() || b.boot_id.empty()) return !a.has_clones && !b.has_clones;
  if (a.boot_id != b.boot_id)
    return a.boot_round < b.boot_round ? may_have_rebooted(a, b) : may_have_rebooted(b, a);
  if (a.proven_twins.size() < kMaxProvenTwins) a.proven_twins.insert(b.serial);
  if (b.proven_twins.size() < kMaxProvenTwins) b.proven_twins.insert(a.serial);
  return true;
}

void link_to_twins(PoolEntry& entry, const std::vector<PoolEntry*>& candidates) {
  for (PoolEntry* other : candidates) {
    if (std::ranges::count(entry.twins, other) > 0 || !are_twins(entry, *other)) continue;
    entry.twins.push_back(other);
    other->twins.push_back(&entry);
  }
}

}  // namespace

void LocalPool::note_answer(Entry& entry) const {
  if (!entry.device || properties_of(*entry.device) == entry.answer.lock()) return;
  entry.answer = properties_of(*entry.device);
  entry.answer_round = round_;
}

void LocalPool::identify(Entry& entry) const {
  auto answer = entry.device ? properties_of(*entry.device) : nullptr;
  std::string_view boot_id = answer ? answer->get("boot_id") : "";
  if (boot_id != entry.boot_id) entry.boot_round = round_;
  entry.boot_id = boot_id;
  note_answer(entry);
  if (answer) entry.phone = phone_of(*entry.device);
}

void LocalPool::link_twins() {
  std::map<std::string_view, std::vector<Entry*>> by_name;
  std::vector<Entry*> trusted;
  for (auto& [serial, entry] : stock_.entries) {
    identify(entry);
    if (!entry.may_be_stale) trusted.push_back(&entry);
    entry.may_be_stale = false;
    entry.stands_alone = labels_of(entry).has(kNoTwin);
    entry.twins.clear();
    for (const std::string* name : {&entry.phone, &entry.endpoint}) {
      if (name->empty() || (!entry.device && !entry.is_kept())) continue;
      link_to_twins(entry, by_name[*name]);
      by_name[*name].push_back(&entry);
    }
  }
  // An entry that has just become suspect is polled at once.
  for (Entry* entry : trusted) {
    if (!entry->may_be_stale) continue;
    entry->last_poll = machine_.now() - kFirstRetry;
    next_polls_ = 0;
  }
}

}  // namespace adbproxy
