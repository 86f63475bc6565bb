#include "proxy/lab/sync/read_ahead.h"

#include <algorithm>
#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <utility>

#include "protocol/bytes.h"
#include "proxy/core/net/layer.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/lab/sync/sync_fetcher.h"
#include "proxy/lab/sync/sync_follower.h"

namespace adbproxy {
namespace {

// A file weighs its listed size and a little more, which also bounds the number of small ones.
constexpr uint64_t kMostAhead = 8 << 20;
constexpr uint64_t kFileWeight = 4 << 10;
constexpr size_t kMostListed = 8 << 20;  // of memory, for the names
// Nearer than this, little is gained, and a client's usual pauses are as long as a round trip.
constexpr Duration kNearest = 4ms;
constexpr Duration kOldestReply = 1s;
// A client hears nothing until its reply is whole. A line this slow loses little to round trips.
constexpr Duration kLongestHold = 2s;

// A request for a file's content. All but the path is the same for each file of a pull.
struct Read {
  std::string id;
  std::string path;
  std::string options;

  // Nothing unless `bytes` are exactly one.
  static std::optional<Read> parse(std::string_view bytes) {
    size_t options = bytes.starts_with("RCV2") ? 8 : 0;
    if (bytes.size() < 8 || (options == 0 && !bytes.starts_with("RECV"))) return std::nullopt;
    size_t size = load_le<uint32_t>(bytes.substr(4));
    if (size > kLongestSyncPath || bytes.size() != 8 + size + options) return std::nullopt;
    return Read{std::string(bytes.substr(0, 4)), std::string(bytes.substr(8, size)),
                std::string(bytes.substr(8 + size))};
  }

  std::string bytes_for(const std::string& file) const {
    return id + store_le<uint32_t>(file.size()) + file + options;
  }
};

class ReadAheadLayer final : public Layer {
 public:
  ReadAheadLayer(StreamPtr sync, SyncFetcher::Open open, std::string_view requests,
                 std::string_view replies)
      : Layer(std::move(sync)),
        open_(std::move(open)),
        follower_(requests, std::bind_front(&ReadAheadLayer::note_listed, this)) {
    follower_.take_replies(replies);
  }

  Io send(std::string_view bytes) override {
    if (queued() > 0) return {0, EAGAIN};
    auto read = follower_.is_idle() ? Read::parse(bytes) : std::nullopt;
    if (follower_.is_idle()) asked_at_ = now_ms();
    if (!read) {
      forget_fetched();  // it may change a file
    } else if (hold(*read)) {
      follower_.take_requests(bytes);
      asked_at_.reset();
      answer();
      return {bytes.size()};
    }
    Io io = queued() > 0 ? Io{0, EAGAIN} : below().send(bytes);
    follower_.take_requests(bytes.substr(0, io.size));
    return io;
  }

  void send_eof() override {
    forget_fetched();
    Layer::send_eof();
  }

  Io receive(std::span<char> buffer) override {
    Io io = reply_.empty() ? below().receive(buffer) : Io{reply_.read(buffer)};
    if (io.size == 0) return io;
    follower_.take_replies({buffer.data(), io.size});
    offer_reply();
    answered_at_ = now_ms();
    if (asked_at_) round_trip_ = std::min(round_trip_, since(*std::exchange(asked_at_, {})));
    return io;
  }

  void watch(Watcher* watcher, int events) override {
    reader_ = (events & kReadable) != 0 ? watcher : nullptr;
    Layer::watch(watcher, events);
    offer_reply();
  }

 private:
  struct File {
    std::string path;
    uint64_t weight;
  };

  static Duration since(uint64_t moment) { return Duration(now_ms() - moment); }

  void note_listed(std::string path, uint64_t size) {
    if (std::exchange(has_read_, false)) {
      files_.clear();
      listed_ = 0;
    }
    listed_ += sizeof(File) + path.size();
    if (listed_ <= kMostListed && path.size() <= kLongestSyncPath)
      files_.push_back({std::move(path), std::min(size, kMostAhead) + kFileWeight});
  }

  // Whether the reply is to come from the fetcher.
  bool hold(const Read& read) {
    has_read_ = true;
    // A client needs a whole round trip to change a file by another way.
    bool has_paused = since(answered_at_) > round_trip_ / 2;
    if (has_paused || (fetcher_ && fetcher_->oldest_age() > kOldestReply) || read.id != last_.id ||
        read.options != last_.options)
      forget_fetched();
    last_ = read;
    if (files_.empty() || files_.front().path != read.path) return false;

    if (fetcher_) {
      ask_ahead();
    } else if (!has_paused && round_trip_ >= kNearest && files_.size() > 1) {
      fetcher_ = std::make_unique<SyncFetcher>(open_, 2 * kMostAhead, [this] { answer(); });
    }
    uint64_t weight = files_.front().weight;
    files_.pop_front();
    most_ahead_ = std::min(most_ahead_ + weight, kMostAhead);
    if (asked_ == 0) return false;
    asked_--;
    ahead_ -= weight;
    is_holding_ = true;
    give_up_.start(after(kLongestHold));
    return true;
  }

  // It stops at a file that is too large, which then comes on the client's own stream.
  void ask_ahead() {
    std::string requests;
    for (; asked_ < files_.size() && ahead_ + files_[asked_].weight <= most_ahead_; asked_++) {
      requests += last_.bytes_for(files_[asked_].path);
      ahead_ += files_[asked_].weight;
    }
    fetcher_->ask(requests);
  }

  void answer() {
    if (!is_holding_) return;
    if (auto reply = fetcher_->take_reply()) {
      is_holding_ = false;
      reply_ = std::move(*reply);
      offer_reply();
    } else if (fetcher_->has_ended()) {
      release_request();
    }
  }

  void release_request() {
    if (std::exchange(is_holding_, false)) write(last_.bytes_for(last_.path));
  }

  // Each time that fetched bytes go to waste, the next attempt risks half as many.
  void forget_fetched() {
    release_request();
    if (asked_ > 0) most_ahead_ /= 2;
    asked_ = 0;
    ahead_ = 0;
    fetcher_.reset();
  }

  void give_up() {
    if (!is_holding_) return;
    forget_fetched();
    files_.clear();
  }

  void offer_reply() {
    if (reader_ == nullptr || reply_.empty()) return offer_.stop();
    if (!offer_.running()) offer_.start(after(0ms));
  }

  SyncFetcher::Open open_;
  std::deque<File> files_;  // that were listed and not yet read, in order
  size_t listed_ = 0;       // their memory
  bool has_read_ = false;   // since the last list
  SyncFollower follower_;

  Duration round_trip_ = Duration::max();  // the shortest so far
  std::optional<uint64_t> asked_at_;
  uint64_t answered_at_ = now_ms();

  std::unique_ptr<SyncFetcher> fetcher_;
  size_t asked_ = 0;    // how many of `files_` the fetcher was asked for
  uint64_t ahead_ = 0;  // their weight
  uint64_t most_ahead_ = kMostAhead;

  Read last_;
  bool is_holding_ = false;  // the last read, until the fetcher has its reply or has ended
  Timer give_up_{[this] { give_up(); }};
  ByteQueue reply_;
  Watcher* reader_ = nullptr;
  Timer offer_{[this] { reader_->ready(*this, kReadable); }};
};

}  // namespace

void add_read_ahead(BufferedStream& sync, DeviceAccess& access, const Client& client,
                    const DevicePtr& device, std::string_view requests, std::string_view replies) {
  auto open = std::bind_front(&DeviceAccess::open, &access, client, device, "sync:", kDeviceTime);
  sync.add_layer<ReadAheadLayer>(open, requests, replies);
}

}  // namespace adbproxy
