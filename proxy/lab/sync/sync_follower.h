// As much of the `sync:` protocol as it takes to know which files were listed and when the device
// will say no more, and to fail.
#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/result.h"

namespace adbproxy {

// adbd refuses a longer one.
constexpr size_t kLongestSyncPath = 1024;

// It knows the pushes, pulls and stats that succeed, and a list that is asked for by itself. After
// any other message, such as a FAIL, it is lost for good, and the stream's end is left to the
// device.
class SyncFollower {
 public:
  using OnFile = std::function<void(std::string path, uint64_t size)>;

  // `on_file` hears of each regular file in a folder's list.
  explicit SyncFollower(std::string_view first_requests = {}, OnFile on_file = {})
      : on_file_(std::move(on_file)) {
    take_requests(first_requests);
  }

  void take_requests(std::string_view bytes) { take(client_, bytes); }
  void take_replies(std::string_view bytes) { take(device_, bytes); }

  // Whether each request has had its whole reply, and the next has not begun.
  bool is_idle() const { return client_.rests_at(kRequest) && is_answered(); }
  // The same, after the client has said QUIT.
  bool is_over() const { return client_.rests_at(kQuit) && is_answered(); }

 private:
  enum Place { kRequest, kUpload, kQuit, kReply, kList, kList2, kLost };

  struct Side {
    Place place;
    std::string head{};  // of the next message, so far
    uint64_t skip = 0;   // bytes before the next one of `head`

    bool rests_at(Place wanted) const { return place == wanted && head.empty() && skip == 0; }
  };

  // What follows a message's fixed part, which then ends with the length of that.
  enum Tail { kNothing, kData, kName };

  // Each begins with an id of four bytes.
  struct Message {
    Place place;
    Place next;
    std::string_view ids;
    size_t size;  // of the fixed part
    Tail tail;
    size_t more;  // bytes after the tail
    int owes;     // how many more replies are due after it
  };

  static constexpr auto kMessages = std::to_array<Message>({
      {kRequest, kRequest, "STAT,STA2,LST2,RECV", 8, kData, 0, +1},
      {kRequest, kRequest, "RCV2", 8, kData, 8, +1},
      {kRequest, kRequest, "LIST,LIS2", 8, kName, 0, +1},
      {kRequest, kUpload, "SEND", 8, kData, 0, +1},
      {kRequest, kUpload, "SND2", 8, kData, 12, +1},
      {kRequest, kQuit, "QUIT", 8, kData, 0, 0},
      {kUpload, kUpload, "DATA", 8, kData, 0, 0},
      {kUpload, kRequest, "DONE", 8, kNothing, 0, 0},
      {kReply, kReply, "DATA", 8, kData, 0, 0},
      {kReply, kReply, "DONE,OKAY", 8, kNothing, 0, -1},
      {kReply, kReply, "STAT", 16, kNothing, 0, -1},
      {kReply, kReply, "STA2,LST2", 72, kNothing, 0, -1},
      {kList, kList, "DENT", 20, kName, 0, 0},
      {kList, kReply, "DONE", 20, kNothing, 0, -1},
      {kList2, kList2, "DNT2", 76, kName, 0, 0},
      {kList2, kReply, "DONE", 76, kNothing, 0, -1},
  });

  bool is_answered() const { return device_.rests_at(kReply) && owed_ == 0; }
  void take(Side& side, std::string_view bytes);
  size_t advance(Side& side);
  void begin_list(std::string_view request);
  void take_entry(std::string_view entry, std::string_view name) const;

  OnFile on_file_;
  Side client_{kRequest};
  Side device_{kReply};
  int64_t owed_ = 0;
  std::string folder_;  // that is being listed, with a slash at its end
};

// For a request that begins with these eight bytes, if it is a stat, to which FAIL is no answer.
std::optional<std::string> failed_stat_reply(std::string_view head);
// For any other request.
std::string sync_failure(const Error& cause);

}  // namespace adbproxy
