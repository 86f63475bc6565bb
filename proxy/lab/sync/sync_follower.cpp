#include "proxy/lab/sync/sync_follower.h"

#include <algorithm>
#include <utility>

#include "protocol/bytes.h"
#include "protocol/frame.h"
#include "protocol/text.h"

namespace adbproxy {

void SyncFollower::take(Side& side, std::string_view bytes) {
  for (; side.place != kLost && side.skip < bytes.size(); side.skip++) {
    side.head += bytes[side.skip];
    if (side.head.size() < 8) continue;
    std::string head = std::exchange(side.head, {});
    const auto* message = std::ranges::find_if(kMessages, [&](const Message& each) {
      return each.place == side.place && list_has(each.ids, head.substr(0, 4));
    });
    side.place = message == kMessages.end() ? kLost : message->next;
    if (side.place == kLost) return;
    side.skip += message->more + (message->has_data ? load_le<uint32_t>(head.substr(4)) : 0ULL);
    owed_ += message->owes;
  }
  side.skip -= bytes.size();
}

std::optional<std::string> failed_stat_reply(std::string_view head) {
  constexpr uint32_t kIoError = 5;
  std::string id(head.substr(0, 4));
  if (id == "STAT") return id + std::string(12, 0);
  if (id == "STA2" || id == "LST2") return id + store_le(kIoError) + std::string(64, 0);
  return std::nullopt;
}

std::string sync_failure(const Error& cause) {
  std::string text = std::string(kOurPrefix) + cause.text;
  return "FAIL" + store_le<uint32_t>(text.size()) + text;
}

}  // namespace adbproxy
