#include "proxy/lab/lease/pool_state.h"

#include <algorithm>

#include "protocol/text.h"

namespace adbproxy {

std::string_view value_of(const Device& device, std::string_view key) {
  if (key == "serial") return device.serial;
  std::string_view value = properties_of(device) ? properties_of(device)->get(key) : "";
  return value.empty() && key == "model" ? device.model : value;
}

bool PoolEntry::is_leased() const { return claim != nullptr && claim->state == Claim::State::held; }

bool PoolEntry::is_booting() const {
  if (!device || !properties_of(*device)) return false;
  const Properties& now = *properties_of(*device);
  return labels.has(kNoBootFlag) ? now.is_shutting_down() : now.is_booting();
}

bool PoolEntry::is_missing() const {
  auto is_listed = [](const PoolEntry* twin) { return twin->device != nullptr; };
  return is_server_up && !device && !is_leased() && std::ranges::none_of(twins, is_listed);
}

// A device that is out of service may be in someone's hands, and one whose server is down is not to
// blame. No program could name a phone that has no serial of its own.
Millis PoolEntry::recovery_due() const {
  auto has_phone = [](const PoolEntry* twin) { return twin->is_online() || twin->is_leased(); };
  bool is_unusable = device ? !is_online() || is_booting() : is_missing();
  if (!is_unusable || !is_server_up || is_leased() || labels.is_out_of_service() || has_namesake ||
      std::ranges::any_of(twins, has_phone) || unusable_since == kNever)
    return kNever;
  bool has_stopped = device && device->online() && !is_online();  // say in recovery
  return std::max(unusable_since + kFirstRetry, has_stopped ? 0 : reboot_ends);
}

// adb drops a phone that hangs every few seconds, and lists it again.
std::string PoolEntry::recovery_reason(Millis now) const {
  constexpr Millis kLongestGap = 5'000;
  if (device) return is_online() ? "booting" : device->state;
  bool is_flapping =
      !last_state.empty() && last_state != "device" && now - kLongestGap < unlisted_since;
  return is_flapping ? last_state : "missing";
}

bool PoolEntry::is_grantable() const {
  return is_server_up && is_online() && properties_of(*device) && !is_booting() &&
         problem.empty() && !needs_reset && !has_namesake && !labels.is_out_of_service() &&
         std::ranges::none_of(twins, &PoolEntry::is_kept);
}

bool PoolEntry::is_held_around(const LeaseRequest& inner) const {
  auto is_outers = [&](const PoolEntry* each) {
    return each->is_leased() && list_has(inner.within, each->claim->request.job);
  };
  return !inner.within.empty() && (is_outers(this) || std::ranges::any_of(twins, is_outers));
}

}  // namespace adbproxy
