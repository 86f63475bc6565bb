#include "proxy/lab/job/delivery.h"

#include <algorithm>
#include <cstdint>
#include <functional>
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
#include "proxy/lab/fleet/receipts.h"
#include "proxy/lab/link/services.h"

namespace adbproxy {

// An upload shows its progress only in megabytes, behind the buffers on its way, and has to outlast
// a blackout.
constexpr Duration kDeliveryPatience = 2min;
constexpr std::string_view kSyncQuit("QUIT\0\0\0\0", 8);
// The packet with which a ShellLayer ends a shell that has no status of its own.
constexpr std::string_view kShellStatus255("\3\1\0\0\0\xff", 6);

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
        device_(books_->fleet.with_id(device.id)),
        epoch_(epoch_of(device)),
        stay_(books_->verdict.stay_of(device.serial)),
        kind_(kind_of_service(service)),
        mentions_restart_(mentions_restart(service)),
        has_left_(is_incremental_install(service)) {
    books_->open.insert(this);
    if (has_sent || has_left_) last_upload_ = after(0ms);
    if (mentions_restart_) books_->verdict.begin_restart_request(device.serial);
  }
  ~ClientEnd() override { close(); }

  Io receive(std::span<char> buffer) override {
    Io io = below().receive(buffer);
    if (io.size > 0) {
      last_upload_ = after(0ms);
      has_quit_ = std::string_view(buffer.data(), io.size).ends_with(kSyncQuit);
    }
    return io.failed() && needs_receipt() ? Io{} : io;
  }

  Io send(std::string_view bytes) override {
    Io io = below().send(bytes);
    if (output_size_ == 0 && io.size > 0) is_refused_ = bytes.starts_with('F');
    if (io.size > 0) ends_with_255_ = bytes.substr(0, io.size).ends_with(kShellStatus255);
    output_size_ += io.size;
    // A client leaves at a refusal or a shell's status, and may be gone before the stream ends.
    bool has_failed = (is_refused_ && kind_ != ServiceKind::socket) ||
                      (ends_with_255_ && kind_ == ServiceKind::shell);
    if (has_failed && !std::exchange(is_checked_early_, true)) check_end();
    return io.failed() && needs_receipt() ? Io{bytes.size()} : io;
  }

  void send_eof() override {
    if (may_be_cut_short()) check_end();
    close();
    Layer::send_eof();
  }

  void note(const StreamEnding& ending) {
    if (!ending && books_->open.contains(this)) {
      bool is_silent = cannot_tell();
      // Nothing is lost to a client that has given up, or was ended by the job.
      if (is_silent || ends_with_255_ || !hung_up())
        books_->verdict.note_failure(stay_, ending.error(), is_silent, steady_now());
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
  void check_end() {
    if (books_->open.contains(this) && device_ && books_->encounters)
      books_->encounters->check_stream(device_, epoch_, stay_);
  }

  // A lab checks how a stream has ended only where the stream itself hides that. These are the
  // signs in the others. A server that dies before the device has answered gives no byte at all.
  bool may_be_cut_short() const {
    if (kind_ == ServiceKind::shell) return output_size_ == 0 || is_refused_ || ends_with_255_;
    if (kind_ == ServiceKind::sync) return !has_quit_ && !hung_up();
    return kind_ == ServiceKind::install && (is_refused_ || output_size_ <= 4);
  }

  // A cut resets a forward's connection. That does not tell its client whether the device has got
  // what it wrote, and a unix socket has no reset.
  bool cannot_tell() {
    if (kind_ == ServiceKind::raw || is_awaited()) return true;
    return kind_ == ServiceKind::socket &&
           (last_upload_ || socket()->peek().size > 0 || !socket()->local_address().is_tcp());
  }

  // A shell's client waits for its result, and is told of a cut.
  bool needs_receipt() const { return kind_ != ServiceKind::shell && last_upload_; }

  void failed(Stream& stream, Io failure) override {
    if (!needs_receipt()) Layer::failed(stream, failure);
  }

  void close() {
    if (books_->open.erase(this) > 0 && mentions_restart_)
      books_->verdict.end_restart_request(stay_.device, steady_now());
    books_->changed.notify();
  }

  std::shared_ptr<Books> books_;
  DevicePtr device_;  // null if it has left the list already
  uint64_t epoch_;
  Verdict::Stay stay_;
  ServiceKind kind_;
  bool mentions_restart_;
  size_t output_size_ = 0;
  bool is_refused_ = false;
  bool ends_with_255_ = false;
  bool is_checked_early_ = false;
  bool has_quit_ = false;
  std::optional<Deadline> last_upload_;
  bool has_left_;  // or has handed the stream to a child
};

Delivery::Delivery(Fleet& fleet, const std::vector<DevicePtr>& devices) : books_(new Books{fleet}) {
  books_->encounters.emplace(fleet, devices, books_->verdict);
  fleet.follow_streams(
      [this](BufferedStream& client, const Device& device, std::string_view service) -> OnEnd {
        // Another proxy tells its own clients how their streams end.
        if (client.stream->socket() == nullptr) return nullptr;
        auto& end = client.add_layer<ClientEnd>(books_, device, service, !client.unread.empty());
        return std::bind_front(&ClientEnd::note, &end);
      });
}

Delivery::~Delivery() {
  books_->fleet.follow_streams(nullptr);
  books_->encounters.reset();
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
