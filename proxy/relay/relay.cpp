#include "proxy/relay/relay.h"

#include <algorithm>
#include <array>
#include <utility>

#include "proxy/loop/log.h"
#include "proxy/loop/system.h"

namespace adbproxy {
namespace {

// Small messages are cheapest copied. A direction that reads kLarge at once switches to splice, and
// one that splices less than kSmall switches back. The whole buffer is for what cannot be spliced.
std::array<char, (128 << 10) + Tls::kSlack> buffer;
constexpr size_t kLarge = 16 << 10;
constexpr size_t kSmall = 4 << 10;

// How long a side may take none of the last bytes of the other, which has gone. A person may be
// reading a device's output in a pager. A job's upload shows its progress only in megabytes, behind
// the buffers on its way, and has to outlast a blackout.
constexpr Duration kClientPatience = 10min;
constexpr Duration kDevicePatience = 10s;
constexpr Duration kDeliveryPatience = 2min;

// One direction. Bytes that the sink did not take wait in `pipe` or `copied`, and the source is not
// read while they do.
struct Flow {
  enum class State : uint8_t {
    open,
    ending,      // the source has ended, and the layer has yet to
    discarding,  // the sink is gone; reading on keeps the source from blocking
    closed,
  };
  Pipes::Loan pipe;
  std::unique_ptr<std::string> copied;
  State state = State::open;
  bool bulk = false;

  bool waiting() const { return pipe || copied; }
  bool delivers() const { return state == State::open || state == State::ending; }
  bool wants_input() const {
    return (state == State::open || state == State::discarding) && !waiting();
  }
};

// The connection counts against the limits until it is closed.
Task<> linger(BufferedStream peer, [[maybe_unused]] Admission admission, std::string last_words,
              Duration patience) {
  co_await peer.finish(std::move(last_words), patience);
}

}  // namespace

// The flow in Direction d reads sockets_[d] and writes the other socket.
class Relays::Relay final : Watcher {
 public:
  Relay(Relays& owner, Socket client, Socket server, Admission admission)
      : owner_(owner),
        sockets_{std::move(client), std::move(server)},
        admission_(std::move(admission)) {}
  ~Relay() {
    if (auto words = last_words("adbproxy has stopped")) sink(kToClient).send(*words);
  }

  void start(std::list<Relay>::iterator self, std::string_view from_client,
             std::string_view to_client, Extras extras) {
    self_ = self;
    if (admission_.is_evicted()) return cut_off("it was evicted while it waited");
    layer_ = std::move(extras.layer);
    sync_ = std::move(extras.sync);
    hides_cuts_ = extras.hides_cuts;
    // A client that can be told of a cut is one that waits for its result.
    needs_delivery_ = owner_.clients_ == For::job && !has_layer(kToClient);
    if (layer_) layer_->wake = [this] { watch(); };
    if (!from_client.empty()) pass(kFromClient, from_client);
    if (!to_client.empty())
      has_layer(kToClient) ? pass(kToClient, to_client) : pass_reply(to_client);
    if (layer_) work_layer(layer_->direction());
    settle();
  }

  // Neither side takes the stream for a complete one. It destroys the relay.
  void cut_off(std::string_view why) {
    admission_.end(why);
    if (auto words = last_words(why)) {
      BufferedStream client(std::move(sink(kToClient)));
      owner_.close(std::move(client), std::move(admission_), *words, kClientPatience);
    }
    for (Socket& socket : sockets_) socket.abort();
    owner_.relays_.erase(self_);
  }

  const Admission& admission() const { return admission_; }

  // Whether the client has left, and what it sent may still be on its way and moving.
  bool await_delivery() {
    if (!needs_delivery_ || flows_[kToClient].state == Flow::State::closed) return false;
    const Socket& client = source(kFromClient);
    // A close waits in the client's kernel behind the bytes that we have not taken yet.
    bool is_busy = now_ms() < last_upload_ms_ + 100 || client.peek().size > 0;
    if (!is_awaited_ &&
        (is_busy ? !client.peer_is_open() : last_upload_ms_ != 0 && client.hung_up())) {
      is_awaited_ = true;
      owner_.undelivered_++;
      last_upload_ms_ = now_ms();
    }
    return is_awaited_ && now_ms() < last_upload_ms_ + kDeliveryPatience.count();
  }

 private:
  static Direction opposite(Direction d) { return d == kFromClient ? kToClient : kFromClient; }
  Socket& source(Direction d) { return sockets_[d]; }
  Socket& sink(Direction d) { return sockets_[opposite(d)]; }

  Direction reading(int fd) { return fd == source(kFromClient).fd() ? kFromClient : kToClient; }

  // All that the client has yet to get, if the layer can tell it of a cut. The layer ends with
  // this.
  std::optional<std::string> last_words(std::string_view why) {
    auto words = layer_ ? std::exchange(layer_, nullptr)->last_words(why) : std::nullopt;
    return words && flows_[kToClient].copied ? *flows_[kToClient].copied + *words : words;
  }

  void failed(int fd) override {
    sink_failed(opposite(reading(fd)), ECONNRESET);
    settle();
  }

  void ready(int fd, int events) override {
    Direction d = reading(fd);
    if (give_up_ && (events & kWritable) != 0) give_up_->start(after(patience(opposite(d))));
    if ((events & kWritable) != 0) write_waiting(opposite(d));
    if ((events & kReadable) != 0) read(d);
    if (layer_) work_layer(layer_->direction());
    settle();
  }

  // One read for each wake-up, so that a busy stream cannot hold up the others.
  void read(Direction d) {
    Flow& flow = flows_[d];
    bool is_plain = source(d).tls() == nullptr && sink(d).tls() == nullptr && !has_layer(d);
    if (is_plain && flow.bulk && flow.state == Flow::State::open && read_by_splice(d)) return;
    size_t most = buffer.size() - (source(d).tls() == nullptr ? Tls::kSlack : 0);
    Io io = source(d).receive({buffer.data(), is_plain ? kLarge : most});
    if (io.ended() && has_layer(d) && (io.error == 0 || source(d).tls() == nullptr)) {
      flow.state = Flow::State::ending;  // a cut under TLS is no end, and never gets here
      layer_->take({});
      if (io.error != 0) sink_failed(opposite(d), io.error);
      return;
    }
    if (io.ended()) return source_ended(d, io.error);
    flow.bulk = io.size == kLarge;
    if (io.size > 0 && flow.state == Flow::State::open) pass(d, {buffer.data(), io.size});
  }

  bool has_layer(Direction d) const { return layer_ && layer_->direction() == d; }

  // One turn for each wake-up, as with reads.
  void work_layer(Direction d) {
    Flow& flow = flows_[d];
    if (flow.waiting()) return;
    auto bytes = layer_->has_work() ? layer_->give() : std::string();
    if (Trace* trace = admission_.trace()) trace->saved = layer_->saved();
    if (!bytes) {
      log::warn("an upload of {} failed: {}", admission_.client().text(), bytes.error().text);
      is_cut_ = !layer_->sink_notices_failure();
      if (!is_cut_) sink(d).send_eof();
      return discard(d);
    }
    if (!bytes->empty()) send(d, *bytes);
    if (!layer_ || flow.waiting() || !layer_->is_done()) return;
    layer_.reset();
    source_ended(d, 0);
  }

  // False leaves it to recv: there is no pipe, or splice gave nothing and does not say why.
  bool read_by_splice(Direction d) {
    Pipes::Loan pipe = owner_.pipes_.borrow();
    if (!pipe) return false;
    Io io = pipe->fill(source(d), Pipes::kCapacity);
    if (io.size == 0) return false;
    sync_.reset();  // it cannot follow what it does not see
    admission_.count(d, io.size);
    flows_[d].pipe = std::move(pipe);
    flows_[d].bulk = io.size >= kSmall;
    write_waiting(d);
    return true;
  }

  // A short reply is often all there is. Then it and the close can share one packet.
  void pass_reply(std::string_view bytes) {
    Io next = source(kToClient).peek();
    pass(kToClient, bytes, next.ended());
    if (next.ended() && !flows_[kToClient].waiting()) source_ended(kToClient, next.error);
  }

  void pass(Direction d, std::string_view bytes, bool eof_follows = false) {
    admission_.count(d, bytes.size(), bytes);
    if (d == kFromClient) last_upload_ms_ = now_ms();
    if (sync_) d == kFromClient ? sync_->take_requests(bytes) : sync_->take_replies(bytes);
    has_layer(d) ? layer_->take(bytes) : send(d, bytes, eof_follows);
  }

  void send(Direction d, std::string_view bytes, bool eof_follows = false) {
    Io io = eof_follows ? sink(d).send_corked(bytes) : sink(d).send(bytes);
    if (io.failed()) return sink_failed(d, io.error);
    if (io.size < bytes.size())
      flows_[d].copied = std::make_unique<std::string>(bytes.substr(io.size));
  }

  void write_waiting(Direction d) {
    Flow& flow = flows_[d];
    Io io;
    if (flow.pipe) {
      io = flow.pipe->drain(sink(d));
      if (flow.pipe->held == 0) flow.pipe.reset();
    } else if (flow.copied) {
      io = sink(d).send(*flow.copied);
      if (flow.copied->erase(0, io.size).empty()) flow.copied.reset();
    }
    if (io.failed()) sink_failed(d, io.error);
    if (d == kFromClient && io.size > 0) last_upload_ms_ = now_ms();
  }

  // Nothing waits in this flow, or its source would not have been read.
  void source_ended(Direction d, int code) {
    note_ending(d, code);
    // Anyone on the way can cut a TLS connection, and that must not pass for the stream's end.
    is_cut_ = is_cut_ || (code != 0 && source(d).tls() != nullptr);
    if (is_cut_) return;
    flows_[d].state = Flow::State::closed;
    if (code != 0) discard(opposite(d));
    // The server closes once it has handed on the last byte, or when the device wants no more.
    if (is_awaited_ && d == kToClient && code == 0 &&
        flows_[kFromClient].state != Flow::State::discarding)
      owner_.undelivered_--;
    // If this was the last direction, closing the sink says the same.
    if (flows_[opposite(d)].delivers() || sink(d).tls() != nullptr) sink(d).send_eof();
  }

  void sink_failed(Direction d, int code) {
    note_ending(opposite(d), code);
    discard(d);
  }

  // What the lost side had sent is still delivered, unless the other side stops taking it.
  void discard(Direction d) {
    if (!flows_[d].delivers()) return;
    flows_[d] = {{}, {}, Flow::State::discarding};
    if (has_layer(d)) layer_.reset();
    give_up_ = std::make_unique<Timer>([this] { cut_off("its last bytes were not taken"); });
    give_up_->start(after(patience(opposite(d))));
  }

  Duration patience(Direction d) const {
    if (d == kToClient) return kClientPatience;
    return needs_delivery_ ? kDeliveryPatience : kDevicePatience;
  }

  void note_ending(Direction side, int code) {
    if (side == kToClient && code != 0) await_delivery();  // so that deliver() knows of the loss
    if (side == kToClient && code != 0 && hides_cuts_ && flows_[side].delivers())
      owner_.undelivered_++;
    if (admission_.trace() == nullptr) return;
    std::string_view who = side == kFromClient ? "client" : "device or server";
    admission_.end(code == 0 ? fmt::format("closed by the {}", who)
                             : fmt::format("lost the {}: {}", who, system_error(code).text));
  }

  // Polls for what the flows need now, or ends the relay.
  void settle() {
    if (is_cut_) return cut_off("its connection was lost");
    if (sync_ && sync_->is_over() && !flows_[kToClient].waiting()) {
      sync_.reset();
      needs_delivery_ = false;  // the device has answered all that matters
      sink(kToClient).send_eof();
    }
    // If we die with a client's bytes in our hands, our close must not pass for their receipt.
    if (bool holds = flows_[kFromClient].waiting(); holds != std::exchange(holds_upload_, holds))
      source(kFromClient).reset_at_close(holds);
    if (needs_delivery_ && last_upload_ms_ != 0 &&
        flows_[kToClient].state == Flow::State::discarding)
      return watch();  // for the server's close
    auto is_over = [this](Direction d) { return !flows_[d].delivers() && !sink(d).has_backlog(); };
    if (is_over(kFromClient) && is_over(kToClient)) return end();
    watch();
  }

  void watch() {
    for (Direction d : {kFromClient, kToClient}) {
      bool reads = flows_[d].wants_input() && (!has_layer(d) || layer_->has_room());
      bool writes = flows_[opposite(d)].waiting() || source(d).has_backlog() ||
                    (has_layer(opposite(d)) && layer_->has_work());
      source(d).watch(this, (reads ? kReadable : 0) | (writes ? kWritable : 0));
    }
  }

  // A side that is still sending is closed gently, as a reset would drop what it has yet to get.
  void end() {
    for (Direction d : {kFromClient, kToClient}) {
      if (flows_[d].state == Flow::State::discarding &&
          flows_[opposite(d)].state == Flow::State::closed) {
        owner_.close(BufferedStream(std::move(source(d))), std::move(admission_));
      }
    }
    owner_.relays_.erase(self_);
  }

  Relays& owner_;
  std::list<Relay>::iterator self_;
  std::array<Socket, 2> sockets_;
  std::array<Flow, 2> flows_;
  Admission admission_;
  std::unique_ptr<SyncFollower> sync_;
  std::unique_ptr<Timer> give_up_;
  std::unique_ptr<Layer> layer_;
  uint64_t last_upload_ms_ = 0;  // when bytes of the client's last moved, if any have
  bool is_cut_ = false;
  bool hides_cuts_ = false;
  bool holds_upload_ = false;
  bool needs_delivery_ = false;
  bool is_awaited_ = false;  // by deliver()
};

Relays::Relays(size_t max_pipes, For clients) : pipes_(max_pipes), clients_(clients) {}
Relays::~Relays() = default;

void Relays::start(BufferedStream client, BufferedStream server, Admission admission,
                   Extras extras) {
  auto relay = relays_.emplace(relays_.end(), *this, std::move(client.socket),
                               std::move(server.socket), std::move(admission));
  relay->start(relay, client.unread, server.unread, std::move(extras));
}

void Relays::sweep(std::string_view why) {
  for (auto next = relays_.begin(); next != relays_.end();) {
    Relay& relay = *next++;
    if (relay.admission().is_evicted()) relay.cut_off(why);
  }
}

Task<bool> Relays::deliver() {
  auto has_left = [](const Socket* client) {
    return client->peek().size > 0 && !client->peer_is_open();
  };
  for (Deadline deadline = after(kDeliveryPatience);;) {
    bool is_opening = std::ranges::any_of(early_clients, has_left);
    bool is_moving = is_opening && !passed(deadline);
    for (Relay& relay : relays_) is_moving = relay.await_delivery() || is_moving;
    if (!is_moving) co_return !is_opening && undelivered_ == 0;
    co_await sleep_for(20ms);
  }
}

void Relays::close(BufferedStream peer, Admission admission, std::string words, Duration patience) {
  closing_.add(linger(std::move(peer), std::move(admission), std::move(words), patience));
}

}  // namespace adbproxy
