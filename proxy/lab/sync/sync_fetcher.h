// A `sync:` stream of our own, which fetches files into memory.
#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "proxy/core/gate/budget.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/byte_queue.h"
#include "proxy/core/net/layer.h"

namespace adbproxy {

// It ends at the first thing that goes wrong, and keeps the whole replies that came before that.
class SyncFetcher {
 public:
  using Open = std::function<Task<Result<BufferedStream>>()>;

  // It keeps `most` bytes at most. `on_news` hears of new replies and of the end, and must not
  // destroy the fetcher.
  SyncFetcher(const Open& open, size_t most, std::function<void()> on_news);
  SyncFetcher(const SyncFetcher&) = delete;

  // Takes whole requests to read files. The caller bounds their number.
  void ask(std::string_view requests);
  // The next one, from its first DATA to its DONE.
  std::optional<ByteQueue> take_reply();
  // How long that has been waiting.
  Duration oldest_age() const;
  bool has_ended() const { return has_ended_; }

 private:
  struct Reply {
    ByteQueue bytes;
    uint64_t arrival;
  };

  Task<> run(Open open);
  bool take_messages(std::string& unread);

  size_t most_;
  Budget::Charge kept_{memory_budget(), Budget::For::speed};
  std::function<void()> on_news_;
  std::string unsent_;       // until the stream is open
  Layer* stream_ = nullptr;  // while it is
  ByteQueue partial_;
  std::deque<Reply> replies_;
  bool has_ended_ = false;
  Task<> task_;
};

}  // namespace adbproxy
