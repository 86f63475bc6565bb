#include "protocol/sync.h"

#include <algorithm>
#include <utility>

#include "protocol/bytes.h"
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

}  // namespace adbproxy
