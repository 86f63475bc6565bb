#include "proxy/lab/link/link.h"

#include <algorithm>
#include <array>
#include <utility>

#include "proxy/core/loop/system.h"
#include "proxy/lab/link/link_stream.h"
#include "proxy/lab/link/tuning.h"

namespace adbproxy {
namespace {

constexpr Duration kTick = 1s;
// Pings keep balancers from closing the connection, and show that the path works.
constexpr int kPingTicks = 2;
constexpr int kDelayedTicks = 3;
constexpr int kSilentTicks = 5;
// On a path that works, no other end answers for this long without progress.
constexpr int kFruitlessTicks = 15;
// Such a link ends before its lease can fall silent, since that cause would say less.
constexpr int kStalledTicks = 60;
// What was held up needs a while to arrive and be answered.
constexpr int kCatchUpTicks = 10;
// After a silence, the streams wait this long for what was held up. A command can come a round trip
// before the word that it was given up.
constexpr Duration kBacklogTime = 300ms;
// A connection that is replaced within this time was never missed.
constexpr Duration kGraceTime = 1s;
constexpr Duration kCorkTime = 20ms;

// A stream may add to the unsent bytes only while they are few, so that a keystroke never waits
// behind much. A small message need not wait even for that.
constexpr size_t kFewUnsent = 16 << 10;
constexpr size_t kSmallMessage = 1 << 10;

// What a link may keep for sending again, as the budget fills.
constexpr size_t kMaxReplay = 8 << 20;
constexpr size_t kTightReplay = 512 << 10;
constexpr size_t kLeastReplay = 32 << 10;

}  // namespace

Link::Link(OnStream on_stream, Budget& budget)
    : budget_(budget),
      mux_(on_stream ? Multiplexer::Role::accepts : Multiplexer::Role::opens, pipe_.outbox(),
           budget),
      on_stream_(std::move(on_stream)),
      portion_(kFewUnsent) {
  tick_due_ = after(kTick);
  tick_.start(tick_due_);
}

StreamPtr Link::open() {
  wake();
  return std::make_unique<LinkStream>(shared_from_this(), mux_.open());
}

void Link::tie_to_connection(Stream& stream) {
  if (auto* ours = dynamic_cast<LinkStream*>(&stream)) ours->tie();
}

void Link::assign(Stream& stream, JobId job) {
  if (auto* ours = dynamic_cast<LinkStream*>(&stream)) ours->assign(job);
}

Link::State Link::state() const {
  if (mux_.ended()) return State::ended;
  if (!connection_) return State::disconnected;
  return unheard_ >= kSilentTicks || is_suspect_ ? State::silent : State::connected;
}

std::optional<Error> Link::trouble() const {
  if (mux_.ended()) return mux_.ended();
  if (auto stalled = stall()) return stalled;
  return is_missing_ || unheard_ >= kSilentTicks ? std::optional(failure_) : std::nullopt;
}

bool Link::is_delayed() const {
  return state() != State::ended && (!connection_ || unheard_ >= kDelayedTicks || catching_up_ > 0);
}

void Link::note_failure(const Error& cause) {
  failure_ = cause;
  changed.notify();
}

std::string Link::take_output() {
  std::string bytes;
  for (auto output = pipe_.output(); output.size() > 0; output = pipe_.output()) {
    bytes.append(output.head).append(output.body);
    pipe_.note_sent(output.size());
  }
  return bytes;
}

StreamPtr Link::detach() {
  if (connection_) connection_->watch(nullptr, 0);
  changed.notify();
  return std::move(connection_);
}

Status Link::resume(uint64_t peer_received) {
  Status resumed = pipe_.resume(peer_received);
  if (!resumed) end(resumed.error().within("the link is broken").as(Error::Kind::link_lost));
  catching_up_ = kCatchUpTicks;
  return resumed;
}

void Link::attach(BufferedStream connection) {
  if (state() == State::ended) return;
  connection_ = std::move(connection.stream);
  tune_for_link(*connection_->socket());
  connection_->socket()->take_reset_for(Socket::Reset::cut);
  grace_.stop();
  is_missing_ = false;
  is_suspect_ = false;
  failure_ = error("no answer");
  note_heard();
  if (stalled_ > kDelayedTicks) pipe_.ping();
  take(connection.unread);
  changed.notify();
  wake();
}

void Link::end(const Error& cause) {
  mux_.end_all(cause);
  flush();
  if (StreamPtr connection = detach()) connection->send_eof();
  tick_.stop();
  wake();
}

void Link::lose_connection(const Error& cause) {
  failure_ = cause;
  // To TLS, a close without its last word is a cut too. The socket below tells the two apart.
  Io end = connection_->socket()->peek();
  was_closed_ = end.ended() && !end.is_cut();
  detach();
  grace_.start(after(kGraceTime));
}

void Link::miss_connection() {
  is_missing_ = true;
  for (auto [id, stream] : streams_) {
    if (stream->is_tied() && (was_closed_ || !on_stream_)) stream->cut_off(failure_);
  }
  changed.notify();
}

void Link::tick() {
  bool was_stopped = passed(tick_due_ + kDelayedTicks * kTick);
  tick_due_ = after(kTick);
  tick_.start(tick_due_);
  unheard_++;
  unspoken_++;
  check_progress();
  bool is_held_up = was_stopped || unheard_ >= kDelayedTicks || stalled_ >= kSilentTicks;
  catching_up_ = is_held_up ? kCatchUpTicks : std::max(catching_up_ - 1, 0);
  if (unheard_ == kSilentTicks) changed.notify();
  if (unheard_ * kTick > kLinkPatience) {
    return end(error("no connection for {} s: {}", kLinkPatience / 1s, failure_.text)
                   .as(Error::Kind::link_lost));
  }
  if (stalled_ >= kStalledTicks && stall()) return end(*stall());
  if (unspoken_ >= kPingTicks) ping();
}

// Progress is to hear records, and to learn from them that ours arrive.
void Link::check_progress() {
  bool ours_arrive = pipe_.unacknowledged() == 0 || pipe_.acknowledged() != acknowledged_ ||
                     pipe_.is_inside_record();
  bool was_stalled = stall().has_value();
  if (std::exchange(has_taken_, false) && ours_arrive) {
    acknowledged_ = pipe_.acknowledged();
    stalled_ = 0;
    fruitless_ = 0;
    is_suspect_ = false;
  } else {
    stalled_++;
    if (unheard_ <= kSilentTicks) fruitless_++;
    // Another connection may take a better path. If not, it shows the other end that we are here.
    if (stall() && stalled_ % kSilentTicks == 0) is_suspect_ = true;
  }
  if (is_suspect_ || was_stalled != stall().has_value()) changed.notify();
}

std::optional<Error> Link::stall() const {
  if (fruitless_ < kFruitlessTicks) return std::nullopt;
  return error("the other end answers, but no data gets through; {}", kMtuHint)
      .as(Error::Kind::link_lost);
}

void Link::note_heard() {
  if (std::exchange(unheard_, 0) > kDelayedTicks) backlog_.start(after(kBacklogTime));
}

void Link::ping() {
  pipe_.ping();
  flush();
  wake();  // that may have found room, for which a stream waits
}

// The connection is always read, whatever our streams do, or two full ends would wait for each
// other.
void Link::ready(Stream& connection, int events) {
  static std::array<char, (256 << 10) + Stream::kSlack> buffer;
  Io io = (events & kReadable) != 0 ? connection.receive(buffer) : Io{0, EAGAIN};
  if (io.ended())
    return lose_connection(io.is_cut() ? connection.cause_of(io) : connection_closed());
  if ((events & kReadable) != 0) {
    if (state() == State::silent) changed.notify();
    note_heard();
  }
  take({buffer.data(), io.size});
  // Otherwise our acknowledgement waits for the turn's end, to share a packet with the credit.
  if ((events & kWritable) != 0) uncork();
  take_turn();
}

void Link::take(std::string_view bytes) {
  has_taken_ = has_taken_ || !bytes.empty();
  while (!bytes.empty() && !mux_.ended()) {
    auto frames = pipe_.take(bytes);
    Status taken = frames ? mux_.take(*frames) : frames.error();
    // Its requests make us send, whether it acknowledges or not.
    if (taken && pipe_.unacknowledged() > 2 * kMaxReplay) taken = error("it acknowledges nothing");
    if (!taken) end(taken.error().within("the link is broken").as(Error::Kind::link_lost));
  }
  if (mux_.ended() && connection_) end(*mux_.ended());
}

size_t Link::replay_room() const {
  size_t kept = pipe_.unacknowledged();
  size_t most = budget_.room_for_clients() == 0
                    ? kLeastReplay
                    : std::clamp(budget_.room_for_speed(), kTightReplay, kMaxReplay);
  return most - std::min(most, kept);
}

bool Link::has_room() const {
  return portion_ > 0 && pipe_.unsent() < kFewUnsent && replay_room() > 0 &&
         !(connection_ && connection_->has_backlog());
}

size_t Link::room_for(JobId job, size_t size) const {
  if (size <= kSmallMessage) {
    bool fits = replay_room() > 0 || (job == kNoJob && pipe_.unacknowledged() < kTightReplay);
    if (fits && turns_.may_send_small(job)) return size;
  }
  if (!has_room() || !turns_.may_send(job)) return 0;
  return std::max(std::min(portion_, replay_room()), kSmallMessage);
}

// Each stream gets one turn, and new ones begin in the order in which they were opened.
void Link::take_turn() {
  LinkPtr self = shared_from_this();  // a watcher may destroy the last stream
  turn_.stop();
  if (backlog_.running()) return flush();
  for (size_t left = turns_.waiting(); left > 0 && has_room(); left--) {
    auto waiter = streams_.find(turns_.next());
    if (waiter != streams_.end()) waiter->second->report_room();
  }
  for (uint32_t id : std::exchange(ready_, {})) serve(id);
  for (uint32_t id : mux_.take_news()) serve(id);
  flush();
  if (turns_.waiting() > 0 && has_room()) wake();
}

void Link::serve(uint32_t id) {
  if (auto known = streams_.find(id); known != streams_.end()) return known->second->report();
  MuxStream* opened = mux_.find(id);
  if (opened == nullptr) return;
  // What its opener has given up meanwhile must not run.
  bool is_given_up = opened->is_over();
  auto stream = std::make_unique<LinkStream>(shared_from_this(), *opened);
  if (!is_given_up) on_stream_(std::move(stream));
}

void Link::cork() {
  corked_ = pipe_.unsent();
  if (!cork_.running()) cork_.start(after(kCorkTime));
}

void Link::uncork() {
  cork_.stop();
  flush();
}

bool Link::is_corked() const { return cork_.running() && pipe_.unsent() == corked_; }

void Link::flush() {
  replay_.set(pipe_.unacknowledged());
  if (!connection_ || is_corked()) return;
  cork_.stop();
  bool is_full = false;
  size_t sent = 0;
  for (auto output = pipe_.output(); output.size() > 0 && !is_full; output = pipe_.output()) {
    Io io = connection_->send_both(output.head, output.body);
    if (io.failed()) return connection_->watch(this, kReadable);  // its last words come first
    is_full = io.size < output.size();
    pipe_.note_sent(io.size);
    sent += io.size;
    unspoken_ = 0;
  }
  // Asking the kernel costs too much to do it after each small message.
  portion_ -= std::min(portion_, sent);
  if (portion_ == 0 || sent >= kFewUnsent) portion_ = next_portion(*connection_->socket());
  is_full = is_full || portion_ == 0 || connection_->has_backlog();
  connection_->watch(this, is_full ? kReadable | kWritable : kReadable);
}

}  // namespace adbproxy
