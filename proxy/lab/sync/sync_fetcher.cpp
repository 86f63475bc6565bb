#include "proxy/lab/sync/sync_fetcher.h"

#include <utility>

#include "protocol/bytes.h"

namespace adbproxy {
namespace {

constexpr size_t kMostFetchers = 16;
size_t fetchers = 0;

}  // namespace

std::unique_ptr<SyncFetcher> SyncFetcher::start(const Open& open, size_t most,
                                                std::function<void()> on_news) {
  if (fetchers == kMostFetchers) return nullptr;
  std::unique_ptr<SyncFetcher> fetcher(new SyncFetcher(most, std::move(on_news)));
  fetcher->task_ = fetcher->run(open);
  return fetcher;
}

SyncFetcher::SyncFetcher(size_t most, std::function<void()> on_news)
    : room_(most), on_news_(std::move(on_news)) {
  fetchers++;
}

SyncFetcher::~SyncFetcher() { fetchers--; }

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
  room_ += bytes.size();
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

// False after a FAIL, and when files have grown beyond our room.
bool SyncFetcher::take_messages(std::string& unread) {
  std::string_view rest = unread;
  while (rest.size() >= 8) {
    bool is_done = rest.starts_with("DONE");
    uint64_t size = 8 + (is_done ? 0 : uint64_t{load_le<uint32_t>(rest.substr(4))});
    if ((!is_done && !rest.starts_with("DATA")) || size > room_) return false;
    if (rest.size() < size) break;
    partial_.append(rest.substr(0, size));
    rest.remove_prefix(size);
    room_ -= size;
    if (is_done) replies_.push_back({std::exchange(partial_, {}), now_ms()});
  }
  unread.erase(0, unread.size() - rest.size());
  return true;
}

}  // namespace adbproxy
