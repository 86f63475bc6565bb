#include "proxy/lab/sync/sync_follower.h"

#include <sys/stat.h>

#include <algorithm>

#include "protocol/bytes.h"
#include "protocol/frame.h"
#include "protocol/text.h"

namespace adbproxy {

void SyncFollower::take(Side& side, std::string_view bytes) {
  for (size_t missing = advance(side); side.place != kLost && !bytes.empty();) {
    size_t size = std::min<uint64_t>(bytes.size(), side.skip > 0 ? side.skip : missing);
    if (side.skip > 0) {
      side.skip -= size;
    } else {
      side.head += bytes.substr(0, size);
      missing = advance(side);
    }
    bytes.remove_prefix(size);
  }
}

// Acts on the head if that is whole. Gives how many bytes to add to it before the next look.
size_t SyncFollower::advance(Side& side) {
  constexpr size_t kShortest = 8;
  std::string_view head = side.head;
  if (head.size() < kShortest) return kShortest - head.size();
  const auto* message = std::ranges::find_if(kMessages, [&](const Message& each) {
    return each.place == side.place && list_has(each.ids, head.substr(0, 4));
  });
  if (message == kMessages.end()) {
    side.place = kLost;
    return 0;
  }
  if (head.size() < message->size) return message->size - head.size();
  uint64_t tail = message->tail == kNothing ? 0 : load_le<uint32_t>(head.substr(message->size - 4));
  if (message->tail == kName) {
    if (tail > kLongestSyncPath) side.place = kLost;
    if (head.size() < message->size + tail) return message->size + tail - head.size();
    &side == &client_ ? begin_list(head) : take_entry(head, head.substr(message->size));
  }
  side = {message->next, {}, message->more + (message->tail == kData ? tail : 0)};
  owed_ += message->owes;
  return kShortest;
}

// A list's DONE is longer than a file's, so the next reply must be known to be the list.
void SyncFollower::begin_list(std::string_view request) {
  Place list = request.starts_with("LIS2") ? kList2 : kList;
  device_.place = is_answered() ? list : kLost;
  folder_ = request.substr(8);
  if (!folder_.ends_with('/')) folder_ += '/';
}

void SyncFollower::take_entry(std::string_view entry, std::string_view name) const {
  bool is_v2 = device_.place == kList2;
  if (!on_file_ || !S_ISREG(load_le<uint32_t>(entry.substr(is_v2 ? 24 : 4)))) return;
  on_file_(folder_ + std::string(name),
           is_v2 ? load_le<uint64_t>(entry.substr(40)) : load_le<uint32_t>(entry.substr(8)));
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
