#include "proxy/core/relay/relay.h"

#include <array>
#include <cstdint>
#include <memory>
#include <string_view>
#include <utility>

#include "proxy/core/gate/budget.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/byte_queue.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/net/stream.h"

namespace adbproxy {
namespace {

// Small messages are cheapest copied. A direction that reads kLarge at once switches to splice, and
// one that splices less than kSmall switches back. What cannot be spliced moves kTurn at a time,
// which with its headers still fits one record of a link, and one read at the link's other end.
constexpr size_t kSmall = 4 << 10;
constexpr size_t kLarge = 16 << 10;
constexpr size_t kTurn = 240 << 10;
std::array<char, kTurn + Stream::kSlack> shared_buffer;

// How long a side may take none of the last bytes of the other, which has gone. A person may be
// reading a device's output in a pager.
constexpr Duration kClientPatience = 10min;
constexpr Duration kDevicePatience = 10s;

// One direction. Bytes that the sink did not take wait in `pipe` or `copied`, and the source is not
// read while they do. It is small, since every idle stream has two.
struct Flow {
  enum class State : uint8_t {
    open,
    discarding,  // the sink is gone; reading on keeps the source from blocking
    closed,      // the source has ended
  };
  Pipes::Loan pipe;
  std::unique_ptr<ByteQueue> copied;
  State state = State::open;
  bool bulk = false;
  bool source_resets = false;  // when it is closed

  bool is_open() const { return state == State::open; }
  bool waiting() const { return pipe || copied; }
  bool wants_input() const { return state != State::closed && !waiting(); }
  void keep(std::string_view bytes) {
    if (bytes.empty()) return;
    if (!copied) copied = std::make_unique<ByteQueue>();
    copied->append(bytes);
  }
};

// The connection counts against the limits until it is closed.
Task<> linger(BufferedStream peer, [[maybe_unused]] Admission admission, std::string last_words,
              Duration patience) {
  co_await peer.finish(std::move(last_words), patience);
}

}  // namespace

// The flow in Direction d reads ends_[d] and writes the other end.
class Relays::Relay final : Watcher {
 public:
  Relay(Relays& owner, StreamPtr client, StreamPtr server, Admission admission, OnEnd on_end)
      : owner_(owner),
        ends_{std::move(client), std::move(server)},
        admission_(std::move(admission)),
        on_end_(on_end ? std::make_unique<OnEnd>(std::move(on_end)) : nullptr) {}

  void start(std::list<Relay>::iterator self, std::string_view from_client,
             std::string_view to_client) {
    self_ = self;
    if (is_evicted()) return cut_off(error("it was evicted while it waited"));
    if (!from_client.empty()) pass(kFromClient, from_client);
    if (!to_client.empty() && has_server_closed()) return give_whole_answer(to_client);
    if (!to_client.empty()) pass(kToClient, to_client);
    watch_or_end();
  }

  // Neither side takes the stream for a whole one. It destroys the relay.
  void cut_off(const Error& cause) {
    admission_.end(cause.text);
    if (on_end_) (*on_end_)(cause);
    sink(kFromClient).cut_off(cause);
    if (bool has_last_words = sink(kToClient).cut_off(cause); has_last_words)
      close_gently(kFromClient, kClientPatience);
    owner_.relays_.erase(self_);
  }

  bool is_evicted() const { return admission_.is_evicted(); }

 private:
  static Direction opposite(Direction d) { return d == kFromClient ? kToClient : kFromClient; }
  Stream& source(Direction d) { return *ends_[d]; }
  Stream& sink(Direction d) { return *ends_[opposite(d)]; }
  Direction reading(const Stream& end) {
    return &end == &source(kFromClient) ? kFromClient : kToClient;
  }

  void ready(Stream& end, int events) override {
    Direction d = reading(end);
    if ((events & kWritable) != 0) write_waiting(opposite(d));
    if ((events & kReadable) != 0) read(d);
    watch_or_end();
  }

  void failed(Stream& end, Io failure) override {
    sink_failed(opposite(reading(end)), failure);
    watch_or_end();
  }

  // One read for each wake-up, so that a busy stream cannot hold up the others.
  void read(Direction d) {
    Flow& flow = flows_[d];
    bool can_splice = source(d).plain() != nullptr && sink(d).plain() != nullptr;
    if (can_splice && flow.bulk && flow.is_open() && read_by_splice(d)) return;
    size_t most = source(d).plain() == nullptr ? shared_buffer.size() : kTurn;
    // What the sink does not take stays in our memory.
    if (memory_budget().room_for_speed() < memory_budget().total() / 8)
      most = kLarge + Stream::kSlack;
    Io io = source(d).receive({shared_buffer.data(), can_splice ? kLarge : most});
    if (io.ended()) return source_ended(d, io);
    flow.bulk = io.size == kLarge;
    if (io.size > 0 && flow.is_open()) pass(d, {shared_buffer.data(), io.size});
  }

  // False leaves it to a plain read: there is no pipe, or splice gave nothing.
  bool read_by_splice(Direction d) {
    Pipes::Loan pipe = owner_.pipes_.borrow();
    if (!pipe) return false;
    Io io = pipe->fill(*source(d).plain(), Pipes::kCapacity);
    if (io.size == 0) return false;
    admission_.count(d, io.size);
    flows_[d].pipe = std::move(pipe);
    flows_[d].bulk = io.size >= kSmall;
    write_waiting(d);
    return true;
  }

  // Nothing waits in this flow.
  void pass(Direction d, std::string_view bytes) {
    admission_.count(d, bytes.size(), bytes);
    Io io = sink(d).send(bytes);
    if (io.failed()) return sink_failed(d, io);
    flows_[d].keep(bytes.substr(io.size));
  }

  bool has_server_closed() {
    Socket* server = source(kToClient).plain();
    Io next = server != nullptr ? server->peek() : Io{0, EAGAIN};
    return next.ended() && !next.failed();
  }

  // A short reply is often all there is. Then it and the close can share one packet.
  void give_whole_answer(std::string_view bytes) {
    admission_.count(kToClient, bytes.size(), bytes);
    flows_[kToClient].keep(bytes.substr(sink(kToClient).send_corked(bytes).size));
    if (flows_[kToClient].waiting()) return watch_or_end();
    source_ended(kToClient, {});
    Socket* client = sink(kToClient).plain();
    if (client == nullptr || flows_[kFromClient].waiting()) return watch_or_end();
    // An adb server that has closed takes nothing more, and a reset is one packet less.
    source(kToClient).plain()->reset_at_close(true);
    if (on_end_) (*on_end_)(StreamEnding{});
    owner_.close_later(std::move(*client), std::move(admission_));
    owner_.relays_.erase(self_);
  }

  void write_waiting(Direction d) {
    Flow& flow = flows_[d];
    if (give_up_) give_up_->start(after(patience(d)));
    if (!flow.waiting()) return;
    Io io = flow.pipe ? flow.pipe->drain(*sink(d).plain()) : send_queued(sink(d), *flow.copied);
    if (flow.pipe && flow.pipe->held == 0) flow.pipe.reset();
    if (flow.copied && flow.copied->empty()) flow.copied.reset();
    if (io.failed()) sink_failed(d, io);
  }

  // Nothing waits in this flow, or its source would not have been read.
  void source_ended(Direction d, Io end) {
    trace_end(d, end);
    if (end.is_cut()) {
      cut_ = std::make_unique<Error>(source(d).cause_of(end));
      return;
    }
    flows_[d].state = Flow::State::closed;
    if (end.failed()) discard(opposite(d));
    // If this was the last direction, closing a plain socket says the same.
    if (flows_[opposite(d)].is_open() || sink(d).plain() == nullptr) sink(d).send_eof();
  }

  // If it was cut, reading its last bytes will tell.
  void sink_failed(Direction d, Io failure) {
    trace_end(opposite(d), failure);
    if (failure.is_cut() && flows_[opposite(d)].state == Flow::State::closed)
      cut_ = std::make_unique<Error>(sink(d).cause_of(failure));
    discard(d);
  }

  // What the lost side had sent is still delivered, unless the other side stops taking it.
  void discard(Direction d) {
    if (!flows_[d].is_open()) return;
    flows_[d].pipe.reset();
    flows_[d].copied.reset();
    flows_[d].state = Flow::State::discarding;
    give_up_ = std::make_unique<Timer>([this] { cut_off(error("its last bytes were not taken")); });
    give_up_->start(after(patience(opposite(d))));
  }

  static Duration patience(Direction d) {
    return d == kToClient ? kClientPatience : kDevicePatience;
  }

  void trace_end(Direction d, Io end) {
    if (admission_.trace() == nullptr) return;
    std::string_view who = d == kFromClient ? "client" : "device or server";
    admission_.end(end.is_cut() ? fmt::format("lost the {}: {}", who, source(d).cause_of(end).text)
                                : fmt::format("closed by the {}", who));
  }

  // Watches for what the flows need now, or ends the relay.
  void watch_or_end() {
    if (cut_) return cut_off(Error(*cut_));
    mind_the_upload();
    auto is_over = [this](Direction d) { return !flows_[d].is_open() && !sink(d).has_backlog(); };
    if (is_over(kFromClient) && is_over(kToClient)) return end();
    for (Direction d : {kFromClient, kToClient}) {
      bool writes = flows_[opposite(d)].waiting() || source(d).has_backlog();
      source(d).watch(this, (flows_[d].wants_input() ? kReadable : 0) | (writes ? kWritable : 0));
    }
  }

  // If we die with a client's bytes in our hands, our close must not pass for their receipt.
  void mind_the_upload() {
    Flow& upload = flows_[kFromClient];
    if (upload.source_resets == upload.waiting()) return;
    upload.source_resets = upload.waiting();
    if (Socket* client = source(kFromClient).socket()) client->reset_at_close(upload.source_resets);
  }

  // A side that is still sending is closed gently, as a reset would drop what it has yet to get.
  void end() {
    if (on_end_) (*on_end_)(StreamEnding{});
    for (Direction d : {kFromClient, kToClient}) {
      if (flows_[d].state == Flow::State::discarding &&
          flows_[opposite(d)].state == Flow::State::closed)
        close_gently(d, 30s);
    }
    owner_.relays_.erase(self_);
  }

  void close_gently(Direction reader, Duration time) {
    owner_.close(BufferedStream(std::move(ends_[reader])), std::move(admission_), {}, time);
  }

  Relays& owner_;
  std::list<Relay>::iterator self_;
  std::array<StreamPtr, 2> ends_;
  std::array<Flow, 2> flows_;
  Admission admission_;
  std::unique_ptr<OnEnd> on_end_;
  std::unique_ptr<Timer> give_up_;
  std::unique_ptr<Error> cut_;  // until watch_or_end() acts on it
};

Relays::Relays(size_t max_pipes) : pipes_(max_pipes) {}

Relays::~Relays() {
  while (!relays_.empty()) relays_.front().cut_off(error("adbproxy has stopped"));
}

void Relays::start(BufferedStream client, BufferedStream server, Admission admission,
                   OnEnd on_end) {
  auto relay = relays_.emplace(relays_.end(), *this, std::move(client.stream),
                               std::move(server.stream), std::move(admission), std::move(on_end));
  relay->start(relay, client.unread, server.unread);
}

void Relays::sweep(const Error& cause) {
  for (auto next = relays_.begin(); next != relays_.end();) {
    Relay& relay = *next++;
    if (relay.is_evicted()) relay.cut_off(cause);
  }
}

void Relays::close_later(Socket client, Admission admission) {
  close_answered();
  client.stop_wake_ups();
  answered_.emplace(std::move(client), std::move(admission));
  answered_time_.start(after(100ms));
}

void Relays::close_answered() {
  if (!answered_) return;
  auto& [client, admission] = *answered_;
  if (!client.peek().ended()) close(BufferedStream(std::move(client)), std::move(admission));
  answered_.reset();
}

void Relays::close(BufferedStream peer, Admission admission, std::string words, Duration patience) {
  closing_.add(linger(std::move(peer), std::move(admission), std::move(words), patience));
}

}  // namespace adbproxy
