// As much of the `sync:` protocol as it takes to know when the device will say no more, and to
// fail.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "protocol/result.h"

namespace adbproxy {

// It knows pushes, pulls and stats that succeed. After any other message, such as a FAIL or a
// folder's list, it is lost for good, and the stream's end is left to the device.
class SyncFollower {
 public:
  explicit SyncFollower(std::string_view first_requests = {}) { take_requests(first_requests); }

  void take_requests(std::string_view bytes) { take(client_, bytes); }
  void take_replies(std::string_view bytes) { take(device_, bytes); }

  // Whether the client has said QUIT, and each of its requests has had its whole reply.
  bool is_over() const { return client_.rests_at(kQuit) && device_.rests_at(kReply) && owed_ == 0; }

 private:
  enum Place { kRequest, kUpload, kQuit, kReply, kLost };

  struct Side {
    Place place;
    std::string head{};  // of the next message, so far
    uint64_t skip = 0;   // bytes before the next one of `head`

    bool rests_at(Place wanted) const { return place == wanted && head.empty() && skip == 0; }
  };

  // Each begins with an id and a number, of four bytes each.
  struct Message {
    Place place;
    Place next;
    std::string_view ids;
    bool has_data;  // the number is the length of what follows
    size_t more;    // bytes after that
    int owes;       // how many more replies are due after it
  };

  static constexpr auto kMessages = std::to_array<Message>({
      {kRequest, kRequest, "STAT,STA2,LST2,RECV", true, 0, +1},
      {kRequest, kRequest, "RCV2", true, 8, +1},
      {kRequest, kUpload, "SEND", true, 0, +1},
      {kRequest, kUpload, "SND2", true, 12, +1},
      {kRequest, kQuit, "QUIT", true, 0, 0},
      {kUpload, kUpload, "DATA", true, 0, 0},
      {kUpload, kRequest, "DONE", false, 0, 0},
      {kReply, kReply, "STAT", false, 8, -1},
      {kReply, kReply, "STA2,LST2", false, 64, -1},
      {kReply, kReply, "DATA", true, 0, 0},
      {kReply, kReply, "DONE,OKAY", false, 0, -1},
  });
  void take(Side& side, std::string_view bytes);

  Side client_{kRequest};
  Side device_{kReply};
  int64_t owed_ = 0;
};

// For a request that begins with these eight bytes, if it is a stat, to which FAIL is no answer.
std::optional<std::string> failed_stat_reply(std::string_view head);
// For any other request.
std::string sync_failure(const Error& cause);

}  // namespace adbproxy
