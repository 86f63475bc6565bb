#include "proxy/lab/cache/cache.h"

#include <algorithm>

#include "proxy/core/loop/log.h"
#include "proxy/lab/common/digest.h"
#include "proxy/lab/link/channel.h"
#include "proxy/lab/link/services.h"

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

void trace_savings(Trace* trace, uint64_t saved) {
  if (trace != nullptr && saved > 0)
    trace->set_remark(fmt::format("{} bytes saved by the cache", saved));
}

}  // namespace

SendingLayer::SendingLayer(StreamPtr lab, UploadEncoder encoder, std::string_view service,
                           OpenAnswers open_answers, Trace* trace)
    : Layer(std::move(lab)),
      encoder_(std::move(encoder)),
      plain_left_(kind_of_service(service) == ServiceKind::sync ? kSmallPush : 0),
      open_answers_(std::move(open_answers)),
      trace_(trace) {}

Io SendingLayer::take(std::string_view bytes) {
  plain_left_ -= std::min(plain_left_, bytes.size());
  if (bytes.size() < kSmallWrite || plain_left_ > 0) {
    encoder_.flush(bytes);
  } else {
    encoder_.write(bytes);
    flush_.start(after(kFlushTime));
  }
  if (encoder_.awaits_answers() && !listening_) listening_ = listen();
  work();
  return {};
}

void SendingLayer::send_eof() {
  if (has_ended_) return;
  has_ended_ = true;
  flush_.stop();
  encoder_.finish();
  Layer::send_eof();
}

void SendingLayer::work() {
  write(encoder_.take_output());
  trace_savings(trace_, encoder_.saved());
  check_answers();
}

bool SendingLayer::is_waiting() const {
  return has_ended_ ? !encoder_.is_done() : !encoder_.has_room();
}

Task<> SendingLayer::listen() {
  auto peer = co_await open_answers_();
  Status open = peer ? Status{} : peer.error();
  while (open) {
    open = encoder_.take_answers(std::exchange(peer->unread, ""));
    rewatch();
    if (open) open = co_await peer->fill(Deadline::never);  // as slow as the device
  }
  lost_answers_ = open.error();
  check_answers();
}

// The lab can tell that the upload is not complete, and the client still gets the device's words.
void SendingLayer::check_answers() {
  if (!lost_answers_ || !encoder_.awaits_answers()) return;
  log::warn("an upload failed: lost the cache's answers: {}", lost_answers_->text);
  stop_sending(EPIPE);
  Layer::send_eof();
}

// Silence says nothing while it is we who do not read.
void SendingLayer::flush() {
  if (has_backlog()) return flush_.start(after(kFlushTime));
  encoder_.flush();
  rewatch();
}

// Turns records back into the upload, and answers their offers.
class Cache::Receiving final : public Layer {
 public:
  Receiving(StreamPtr server, Cache& cache, std::string token, std::string scope, Trace* trace)
      : Layer(std::move(server)),
        cache_(cache),
        token_(std::move(token)),
        scope_(std::move(scope)),
        decoder_({[this](std::string_view digest) { return cache_.find(key_for(digest)); },
                  [this](std::string_view digest, Chunk chunk) {
                    cache_.keep(key_for(digest), std::move(chunk));
                  }}),
        trace_(trace) {
    cache_.uploads_[token_] = this;
  }
  ~Receiving() override { cache_.uploads_.erase(token_); }

  void send_eof() override {
    has_ended_ = true;
    Layer::send_eof();
  }

  Error cause_of(Io failure) const override { return failure_.value_or(Layer::cause_of(failure)); }

  bool has_answers() const { return answers_.has_value(); }
  void answer_on(BufferedStream peer, Admission admission) {
    admission_.emplace(std::move(admission));
    answers_.emplace(std::move(peer)).send("OKAY" + std::exchange(unsent_answers_, ""));
  }

 private:
  Io take(std::string_view bytes) override {
    decoder_.write(bytes);
    work();
    return {};
  }

  bool has_work() const override { return decoder_.is_busy() || is_cut_short(); }
  bool is_cut_short() const { return has_ended_ && !decoder_.is_busy() && !decoder_.is_done(); }

  void work() override {
    Result<std::string> output = decode();
    if (output) return void(write(*output));
    log::warn("an upload failed: {}", output.error().text);
    failure_ = output.error();
    cut_off(*failure_);
  }

  Result<std::string> decode() {
    if (is_cut_short()) return error("the upload was cut short");
    if (unsent_answers_.size() > kMaxUnsentAnswers)
      return error("nobody takes the cache's answers");
    uint64_t before = decoder_.saved();
    auto output = decoder_.take_output(unsent_answers_);
    cache_.saved_ += decoder_.saved() - before;
    trace_savings(trace_, decoder_.saved());
    if (answers_ && !unsent_answers_.empty()) answers_->send(std::exchange(unsent_answers_, ""));
    return output;
  }

  std::string key_for(std::string_view digest) const {
    return sha256(scope_ + std::string(digest));
  }

  Cache& cache_;
  std::string token_;
  std::string scope_;
  UploadDecoder decoder_;
  Trace* trace_;  // may be null
  bool has_ended_ = false;
  std::optional<Error> failure_;
  std::string unsent_answers_;
  std::optional<Channel> answers_;
  std::optional<Admission> admission_;
};

Status Cache::add_receiving_layer(BufferedStream& server, const std::string& token,
                                  std::string scope, Trace* trace) {
  if (uploads_.contains(token)) return error("another upload has this token");
  server.add_layer<Receiving>(*this, token, std::move(scope), trace);
  return {};
}

Status Cache::answer_on(const std::string& token, BufferedStream& peer, Admission& admission) {
  auto upload = uploads_.find(token);
  if (upload == uploads_.end() || upload->second->has_answers())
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
