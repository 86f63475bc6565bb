#include "proxy/relay/cache.h"

#include <algorithm>
#include <optional>

#include "protocol/bytes.h"
#include "proxy/loop/loop.h"

namespace adbproxy {
namespace {

// What an entry takes besides its bytes: nodes, key, bucket and the allocator's own.
constexpr size_t kEntryCost = 384;
// A smaller write is a message that someone waits for.
constexpr size_t kSmallWrite = 2 << 10;
// A push of this size arrives within two round trips. Offering it would save one if the lab has it
// and cost one if not, and the few bytes are not worth the answers' connection.
constexpr size_t kSmallPush = 40 << 10;
constexpr Duration kFlushTime = 10ms;
constexpr size_t kMaxUnsentAnswers = 64 << 10;

// Turns an upload into records, and offers chunks in place of sending them.
class Sending final : public Layer {
 public:
  Sending(size_t plain_size, std::function<Task<Result<BufferedStream>>()> open_answers)
      : plain_left_(plain_size), open_answers_(std::move(open_answers)) {}

  void take(std::string_view bytes) override {
    if (bytes.empty()) flush_.stop();
    if (bytes.empty()) return encoder_.finish();
    plain_left_ -= std::min(plain_left_, bytes.size());
    if (bytes.size() < kSmallWrite || plain_left_ > 0) return encoder_.flush(bytes);
    encoder_.write(bytes);
    flush_.start(after(kFlushTime));
    if (encoder_.awaits_answers() && open_answers_)
      listening_ = listen(std::exchange(open_answers_, nullptr)());
  }
  bool has_room() const override { return encoder_.has_room(); }
  Result<std::string> give() override {
    if (failure_ && encoder_.awaits_answers()) return *failure_;
    return encoder_.take_output();
  }
  bool has_work() const override {
    return encoder_.has_output() || (failure_ && encoder_.awaits_answers());
  }
  bool is_done() const override { return encoder_.is_done(); }
  uint64_t saved() const override { return encoder_.saved(); }
  bool sink_notices_failure() const override { return true; }

 private:
  Task<> listen(Task<Result<BufferedStream>> opening) {
    auto peer = co_await opening;
    Status open = peer ? Status{} : peer.error();
    while (open && (open = encoder_.take_answers(std::exchange(peer->unread, "")))) {
      wake();
      open = co_await peer->fill(Deadline::never);  // as slow as the device
    }
    failure_ = error("lost the cache's answers: {}", open.error().text);
    wake();
  }

  // Silence says nothing while it is we who do not read.
  void flush() {
    if (!has_room()) return flush_.start(after(kFlushTime));
    encoder_.flush();
    wake();
  }

  UploadEncoder encoder_;
  size_t plain_left_;  // a write that stays within this is not offered
  std::function<Task<Result<BufferedStream>>()> open_answers_;
  std::optional<Error> failure_;
  Timer flush_{[this] { flush(); }};
  Task<> listening_;
};

}  // namespace

std::unique_ptr<Layer> make_sending_layer(
    std::string_view service, std::function<Task<Result<BufferedStream>>()> open_answers) {
  return std::make_unique<Sending>(service == "sync:" ? kSmallPush : 0, std::move(open_answers));
}

// Turns records back into the upload, and answers their offers.
class Cache::Receiving final : public Layer {
 public:
  Receiving(Cache& cache, std::string token, std::string scope)
      : cache_(cache),
        token_(std::move(token)),
        scope_(std::move(scope)),
        decoder_({[this](std::string_view digest) { return cache_.find(key_for(digest)); },
                  [this](std::string_view digest, Chunk chunk) {
                    cache_.keep(key_for(digest), std::move(chunk));
                  }}) {
    cache_.uploads_[token_] = this;
  }
  Receiving(const Receiving&) = delete;
  ~Receiving() override { cache_.uploads_.erase(token_); }

  void take(std::string_view bytes) override {
    decoder_.write(bytes);
    has_ended_ = bytes.empty();
  }
  bool has_room() const override { return !decoder_.is_busy(); }
  Result<std::string> give() override {
    if (is_cut()) return error("the upload was cut short");
    if (unsent_answers_.size() > kMaxUnsentAnswers)
      return error("nobody takes the cache's answers");
    uint64_t before = saved();
    auto output = decoder_.take_output(unsent_answers_);
    cache_.saved_ += saved() - before;
    if (answers && !unsent_answers_.empty()) answers->send(std::exchange(unsent_answers_, ""));
    return output;
  }
  bool has_work() const override { return decoder_.is_busy() || is_cut(); }
  bool is_done() const override { return has_ended_ && decoder_.is_done(); }
  uint64_t saved() const override { return decoder_.saved(); }

  void answer_on(BufferedStream peer, Admission admission) {
    admission_.emplace(std::move(admission));
    answers.emplace(std::move(peer)).send("OKAY" + std::exchange(unsent_answers_, ""));
  }

  std::optional<Channel> answers;

 private:
  bool is_cut() const { return has_ended_ && !decoder_.is_busy() && !decoder_.is_done(); }
  std::string key_for(std::string_view digest) const {
    return sha256(scope_ + std::string(digest));
  }

  Cache& cache_;
  std::string token_;
  std::string scope_;
  UploadDecoder decoder_;
  bool has_ended_ = false;
  std::string unsent_answers_;
  std::optional<Admission> admission_;
};

Result<std::unique_ptr<Layer>> Cache::make_receiving_layer(const std::string& token,
                                                           std::string scope) {
  if (uploads_.contains(token)) return error("another upload has this token");
  return std::unique_ptr<Layer>(std::make_unique<Receiving>(*this, token, std::move(scope)));
}

Status Cache::answer_on(const std::string& token, BufferedStream& peer, Admission& admission) {
  auto upload = uploads_.find(token);
  if (upload == uploads_.end() || upload->second->answers)
    return error("no upload waits for this token");
  upload->second->answer_on(std::move(peer), std::move(admission));
  return {};
}

Chunk Cache::find(const std::string& key) {
  auto place = index_.find(key);
  if (place == index_.end()) return nullptr;
  entries_.splice(entries_.end(), entries_, place->second);
  return place->second->second;
}

void Cache::keep(std::string key, Chunk chunk) {
  if (find(key)) return;
  size_ += chunk->size() + kEntryCost;
  auto entry = entries_.emplace(entries_.end(), std::move(key), std::move(chunk));
  index_[entry->first] = entry;
  for (; size_ > limit_; entries_.pop_front()) {
    size_ -= entries_.front().second->size() + kEntryCost;
    index_.erase(entries_.front().first);
  }
}

}  // namespace adbproxy
