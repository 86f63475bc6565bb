#include "proxy/lab/sync/sync_fetcher.h"

#include <algorithm>
#include <utility>

#include "protocol/bytes.h"

namespace adbproxy {

SyncFetcher::SyncFetcher(const Open& open, size_t most, std::function<void()> on_news)
    : most_(most), on_news_(std::move(on_news)), task_(run(open)) {}

void SyncFetcher::ask(std::string_view requests) {
  if (stream_ != nullptr) {
    stream_->write(requests);
  } else if (!has_ended_) {
    unsent_ += requests;
  }
}

std::optional<ByteQueue> SyncFetcher::take_reply() {
  if (replies_.empty()) return std::nullopt;
  ByteQueue bytes = std::move(replies_.front().bytes);
  replies_.pop_front();
  kept_.set(kept_.size() - bytes.size());
  return bytes;
}

Duration SyncFetcher::oldest_age() const {
  return Duration(replies_.empty() ? 0 : now_ms() - replies_.front().arrival);
}

Task<> SyncFetcher::run(Open open) {
  if (auto sync = co_await open()) {
    stream_ = &sync->add_layer<Layer>();
    ask(std::exchange(unsent_, {}));
    while (!sync->ended && take_messages(sync->unread)) {
      if (!replies_.empty()) on_news_();
      co_await sync->stream->wait(kReadable, Deadline::never);  // as slow as the device
      sync->read_now(SIZE_MAX / 2);
    }
    stream_ = nullptr;
  }
  has_ended_ = true;
  on_news_();
}

// False after a FAIL, and when files have grown too much or memory is short.
bool SyncFetcher::take_messages(std::string& unread) {
  std::string_view rest = unread;
  while (rest.size() >= 8) {
    bool is_done = rest.starts_with("DONE");
    uint64_t size = 8 + (is_done ? 0 : uint64_t{load_le<uint32_t>(rest.substr(4))});
    size_t room = std::min(most_ - kept_.size(), memory_budget().room_for_speed());
    if ((!is_done && !rest.starts_with("DATA")) || size > room) return false;
    if (rest.size() < size) break;
    partial_.append(rest.substr(0, size));
    rest.remove_prefix(size);
    kept_.set(kept_.size() + size);
    if (is_done) replies_.push_back({std::exchange(partial_, {}), now_ms()});
  }
  unread.erase(0, unread.size() - rest.size());
  return true;
}

}  // namespace adbproxy
