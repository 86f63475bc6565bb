#include "proxy/job/delivery.h"

#include <algorithm>
#include <functional>
#include <optional>
#include <span>
#include <string_view>
#include <utility>

#include "protocol/service.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/system.h"
#include "proxy/net/buffered_stream.h"
#include "proxy/net/layer.h"
#include "proxy/net/socket.h"
#include "proxy/net/stream.h"
#include "proxy/relay/relay.h"
#include "proxy/upstream/devices.h"

namespace adbproxy {

// An upload shows its progress only in megabytes, behind the buffers on its way, and has to outlast
// a blackout.
constexpr Duration kDeliveryPatience = 2min;

// To the relay, a client that has sent bytes never leaves. So the stream lasts until the server's
// end, which is the receipt.
class Delivery::ClientEnd final : public Layer {
 public:
  ClientEnd(StreamPtr client, std::shared_ptr<Books> books, ServiceKind kind, bool has_sent)
      : Layer(std::move(client)), books_(std::move(books)), kind_(kind) {
    books_->open.insert(this);
    if (has_sent) last_upload_ = after(0ms);
  }
  ~ClientEnd() override { close(); }

  Io receive(std::span<char> buffer) override {
    Io io = below().receive(buffer);
    if (io.size > 0) last_upload_ = after(0ms);
    return io.failed() && needs_receipt() ? Io{} : io;
  }

  Io send(std::string_view bytes) override {
    Io io = below().send(bytes);
    return io.failed() && needs_receipt() ? Io{bytes.size()} : io;
  }

  void send_eof() override {
    close();
    Layer::send_eof();
  }

  void note(const StreamEnding& ending) {
    bool is_open = books_->open.contains(this);
    if (is_open && !ending && (kind_ == ServiceKind::raw || is_awaited())) books_->has_loss = true;
    close();
  }

  // Whether the client has left, and what it sent may still be on its way.
  bool is_awaited() {
    if (kind_ == ServiceKind::shell || has_left_) return has_left_;
    Socket& client = *socket();
    // A close waits in the client's kernel behind the bytes that we have not taken yet.
    bool is_busy = (last_upload_ && !passed(*last_upload_ + 100ms)) || client.peek().size > 0;
    has_left_ = is_busy ? !client.peer_is_open() : last_upload_ && client.hung_up();
    if (has_left_) last_upload_ = after(0ms);
    return has_left_;
  }

  Deadline given_up() const { return last_upload_.value_or(Deadline{}) + kDeliveryPatience; }

 private:
  // A shell's client waits for its result, and is told of a cut.
  bool needs_receipt() const { return kind_ != ServiceKind::shell && last_upload_; }

  void failed(Stream& stream, Io failure) override {
    if (!needs_receipt()) Layer::failed(stream, failure);
  }

  void close() {
    books_->open.erase(this);
    books_->changed.notify();
  }

  std::shared_ptr<Books> books_;
  ServiceKind kind_;
  std::optional<Deadline> last_upload_;
  bool has_left_ = false;
};

Delivery::Delivery(const Core& core) : fleet_(core.fleet) {
  fleet_.follow_streams(
      [this](BufferedStream& client, const Device& /*device*/, std::string_view service) -> OnEnd {
        return std::bind_front(
            &ClientEnd::note,
            &client.add_layer<ClientEnd>(books_, kind_of_service(service), !client.unread.empty()));
      });
}

Task<bool> Delivery::finish() {
  for (;;) {
    std::optional<Deadline> latest;
    for (ClientEnd* end : books_->open) {
      if (end->is_awaited()) latest = std::max(latest.value_or(Deadline{}), end->given_up());
    }
    if (!latest || passed(*latest)) co_return !latest && !books_->has_loss;
    co_await books_->changed.wait(*latest);
  }
}

}  // namespace adbproxy
