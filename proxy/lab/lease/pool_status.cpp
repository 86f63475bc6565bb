#include "proxy/lab/lease/pool_status.h"

#include <algorithm>

#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/store.h"

namespace adbproxy {
namespace {

using Trouble = DeviceStatus::Trouble;

// The entry or a twin of it that is kept, or else the entry.
const PoolEntry& kept_name_of(const PoolEntry& entry) {
  auto twin = std::ranges::find_if(entry.twins, &PoolEntry::is_kept);
  return entry.is_kept() || twin == entry.twins.end() ? entry : **twin;
}

DeviceStatus::Stage stage_of(const PoolEntry& entry) {
  using enum DeviceStatus::Stage;
  if (entry.is_leased()) return leased;
  if (entry.needs_reset) return resetting;
  if (entry.claim != nullptr) return checking;
  if (entry.is_booting()) return booting;
  return entry.is_reserved ? reserved : free;
}

Trouble trouble_of(const PoolEntry& entry) {
  auto is_listed = [](const PoolEntry* twin) { return twin->device != nullptr; };
  if (!entry.is_server_up) return Trouble::lab_down;
  if (!entry.device && std::ranges::none_of(entry.twins, is_listed)) return Trouble::missing;
  if (!entry.problem.empty()) return Trouble::set_aside;
  if (entry.labels.is_out_of_service()) return Trouble::out_of_service;
  if (!entry.device) return Trouble::none;  // the phone is there under another serial
  if (!entry.is_online()) return Trouble::unusable;
  if (entry.has_namesake) return Trouble::same_serial;
  if (entry.is_stuck_booting) return Trouble::not_answering;
  // A job may be rebooting its device, and a check will tell.
  return properties_of(*entry.device) || entry.is_kept() ? Trouble::none : Trouble::not_answering;
}

}  // namespace

DeviceStatus status_of(const PoolEntry& entry) {
  const PoolEntry& kept = kept_name_of(entry);
  DeviceStatus status{.state = entry.device ? entry.device->state : "", .stage = stage_of(kept)};
  if (kept.is_leased())
    status.holder = holder_text_of(kept.claim->request.name, kept.claim->request.user);
  status.trouble = trouble_of(entry);
  if (status.trouble == Trouble::set_aside) status.problem = entry.problem;
  if (status.trouble == Trouble::out_of_service) status.problem = entry.labels.comment;
  if (status.trouble == Trouble::not_answering && entry.is_stuck_booting)
    status.problem = "it has not booted";
  if (status.trouble != Trouble::none) status.trouble_since = on_calendar(entry.unusable_since);
  return status;
}

}  // namespace adbproxy
