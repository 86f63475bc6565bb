#include "proxy/lab/job/delivery.h"

#include <algorithm>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/text.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/layer.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/relay/relay.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/link/services.h"

namespace adbproxy {

// An upload shows its progress only in megabytes, behind the buffers on its way, and has to outlast
// a blackout.
constexpr Duration kDeliveryPatience = 2min;

// Whether the other side is on this host and has not closed. Unlike hung_up(), this sees a close
// that still waits behind unsent bytes. It reads the host's TCP table, which unlike
// peer_is_closing() needs no module in the kernel.
static bool peer_is_open(const Socket& socket) {
  if (socket.hung_up()) return false;
  Address peer = socket.peer_address();
  if (!peer.is_tcp()) return true;
  // A row has "ADDRESS:PORT ADDRESS:PORT STATE" in hex, and 01 is established.
  std::string its_port = fmt::format(":{:04X} ", peer.port());
  std::string to_ours = fmt::format(":{:04X} 01 ", socket.local_address().port());
  for (const char* path : {"/proc/net/tcp", "/proc/net/tcp6"}) {
    auto table = read_file(path);
    for (std::string_view row : split(table ? std::string_view(*table) : "", '\n')) {
      if (contains(row, its_port) && contains(row, to_ours)) return true;
    }
  }
  return false;
}

// To the relay, a client that has sent bytes never leaves. So the stream lasts until the server's
// end, which is the receipt.
class Delivery::ClientEnd final : public Layer {
 public:
  ClientEnd(StreamPtr client, std::shared_ptr<Books> books, const Device& device,
            std::string_view service, bool has_sent)
      : Layer(std::move(client)),
        books_(std::move(books)),
        stay_(books_->verdict.stay_of(device.serial)),
        kind_(kind_of_service(service)),
        has_left_(is_incremental_install(service)) {
    books_->open.insert(this);
    if (has_sent || has_left_) last_upload_ = after(0ms);
    if (asks_for_restart(service)) request_ = books_->verdict.note_restart_request(device.serial);
  }
  ~ClientEnd() override { close(); }

  Io receive(std::span<char> buffer) override {
    Io io = below().receive(buffer);
    if (io.size > 0) {
      last_upload_ = after(0ms);
      has_last_word_ = true;
    }
    return io.failed() && needs_receipt() ? Io{} : io;
  }

  Io send(std::string_view bytes) override {
    constexpr size_t kEnough = 16;
    Io io = below().send(bytes);
    if (io.size > 0) has_last_word_ = false;
    if (kind_ == ServiceKind::restart)
      reply_ += bytes.substr(0, std::min(io.size, kEnough - reply_.size()));
    return io.failed() && needs_receipt() ? Io{bytes.size()} : io;
  }

  void send_eof() override {
    close();
    Layer::send_eof();
  }

  void note(const StreamEnding& ending) {
    if (!ending && books_->open.contains(this)) {
      bool is_silent = cannot_tell();
      // Nothing is lost to a client that has given up, or was ended by the job.
      if (is_silent || !hung_up()) books_->verdict.note_cut(stay_, ending.error(), is_silent);
    }
    close();
  }

  // Whether the client has left, and what it sent may still be on its way.
  bool is_awaited() {
    if (kind_ == ServiceKind::shell || has_left_) return has_left_;
    Socket& client = *socket();
    // A close waits in the client's kernel behind the bytes that we have not taken yet.
    bool is_busy = (last_upload_ && !passed(*last_upload_ + 100ms)) || client.peek().size > 0;
    has_left_ = is_busy ? !peer_is_open(client) : last_upload_ && client.hung_up();
    if (has_left_) last_upload_ = after(0ms);
    return has_left_;
  }

  Deadline given_up() const { return last_upload_.value_or(Deadline{}) + kDeliveryPatience; }
  const std::string& device() const { return stay_.device; }

 private:
  // A cut resets a forward's connection. That tells nothing to a client that has written and does
  // not read, and a unix socket has no reset.
  bool cannot_tell() {
    if (kind_ == ServiceKind::raw || is_awaited()) return true;
    return kind_ == ServiceKind::socket &&
           (has_last_word_ || socket()->peek().size > 0 || !socket()->local_address().is_tcp());
  }

  // A shell's client waits for its result, and is told of a cut.
  bool needs_receipt() const { return kind_ != ServiceKind::shell && last_upload_; }

  void failed(Stream& stream, Io failure) override {
    if (!needs_receipt()) Layer::failed(stream, failure);
  }

  void close() {
    if (books_->open.erase(this) > 0 && request_)
      books_->verdict.note_end_of_request(*request_, static_cast<Millis>(now_ms()),
                                          declines_restart(reply_));
    books_->changed.notify();
  }

  std::shared_ptr<Books> books_;
  Verdict::Stay stay_;
  ServiceKind kind_;
  std::optional<uint64_t> request_;  // for a restart
  std::string reply_;                // the start of that to such a request
  std::optional<Deadline> last_upload_;
  bool has_left_;  // or has handed the stream to a child
  bool has_last_word_ = false;
};

Delivery::Delivery(const Parts& parts) : fleet_(parts.fleet) {
  fleet_.follow_streams(
      [this](BufferedStream& client, const Device& device, std::string_view service) -> OnEnd {
        // Another proxy tells its own clients how their streams end.
        if (client.stream->socket() == nullptr) return nullptr;
        auto& end = client.add_layer<ClientEnd>(books_, device, service, !client.unread.empty());
        return std::bind_front(&ClientEnd::note, &end);
      });
}

Task<> Delivery::finish() {
  for (;;) {
    std::optional<Deadline> latest;
    for (ClientEnd* end : books_->open) {
      if (end->is_awaited()) latest = std::max(latest.value_or(Deadline{}), end->given_up());
    }
    if (!latest || passed(*latest)) co_return;
    co_await books_->changed.wait(*latest);
  }
}

void Delivery::give_up() {
  for (ClientEnd* end : books_->open) {
    if (end->is_awaited()) verdict().note_undelivered(end->device());
  }
}

}  // namespace adbproxy
