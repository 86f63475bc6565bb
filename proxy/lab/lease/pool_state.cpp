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

std::string PoolEntry::obstacle() const {
  if (labels.is_out_of_service())
    return "out of service" + (labels.comment.empty() ? "" : ": " + labels.comment);
  if (!problem.empty()) return "set aside: " + problem;
  if (needs_reset) return "being reset";
  if (auto twin = std::ranges::find_if(twins, &PoolEntry::is_kept); twin != twins.end())
    return "busy as " + (*twin)->serial;
  if (!device || !is_server_up) return "away";
  if (!is_online()) return device->state;
  if (has_namesake) return "without a serial of its own, and so never leased";
  if (!properties_of(*device)) return "not answering";
  if (properties_of(*device)->is_shutting_down()) return "shutting down";
  return is_booting() ? "booting" : "";
}

bool PoolEntry::is_held_around(const LeaseRequest& inner) const {
  auto is_outers = [&](const PoolEntry* each) {
    return each->is_leased() && list_has(inner.within, each->claim->request.job);
  };
  return !inner.within.empty() && (is_outers(this) || std::ranges::any_of(twins, is_outers));
}

}  // namespace adbproxy
