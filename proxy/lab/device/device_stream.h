// One stream of a device connection: packets on the client's side, a socket on the other.
#pragma once

#include <cstdint>
#include <functional>
#include <string_view>

#include "protocol/result.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/byte_queue.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/relay/pipes.h"
#include "proxy/core/relay/relay.h"
#include "proxy/lab/device/packet.h"
#include "proxy/lab/device/transport.h"

namespace adbproxy {

// With delayed_ack, how many bytes a client may send on a stream before it must wait.
constexpr uint32_t kWindow = 2 << 20;

// Payloads of this size and more are spliced.
constexpr size_t kBulkSize = 16 << 10;

// It acknowledges the client's bytes only as the socket takes them, which is its back-pressure.
class DeviceStream final : Watcher {
 public:
  // What the streams of one connection share.
  struct Wire {
    Transport& transport;
    Relays& relays;
    // The stream's socket or timer changed its state. This may destroy the stream.
    std::function<void(DeviceStream&)> changed;
  };

  // A `peer` without a socket makes a stream that says its unread bytes and closes.
  DeviceStream(Wire& wire, uint32_t id, BufferedStream peer, Admission admission);

  // Answers the client's OPEN.
  void accept(uint32_t remote_id, uint32_t window);

  // Sends our own.
  void offer(std::string_view target);

  // A packet from the client for this stream. `unseen` holds the payload that the packet does not.
  Status take(const Packet& packet, Pipes::Pipe* unseen);

  // Whether it has a packet to send, and may. send_packet() then sends one.
  bool wants_turn() const { return may_send() && has_input_; }

  // While we wait for an OKAY the kernel's buffers fill, so the next packet is as full as can be.
  void send_packet();

  // Ends it now. What it holds is lost.
  void abort(std::string_view why);

  // Polls for what it needs next. False means that it is over: call release().
  bool watch_or_end();

  void release();

  uint32_t id() const { return id_; }
  bool unanswered() const { return remote_id_ == 0; }
  size_t backlog() const { return backlog_.size(); }

  bool queued = false;         // for the wire: it is waiting for a turn
  size_t counted_backlog = 0;  // for the wire

 private:
  // For an answer to our OPEN, and to drain after a CLSE.
  static constexpr Duration kPatience = 30s;
  static constexpr size_t kSmallRead = 4096;
  // A client that is this far ahead does not wait for them.
  static constexpr size_t kMaxOwedOkays = 1024;

  void ready(Stream& /*stream*/, int events) override;
  void time_out();

  bool may_send() const { return remote_id_ != 0 && !closed_ && in_flight_ < window_; }

  Status take_okay(const Packet& packet);
  void take_data(const Packet& packet, Pipes::Pipe* unseen);
  size_t send_spliced(size_t room);
  size_t send_copied(size_t room);
  void acknowledge();
  void close();

  Wire& wire_;
  Transport& transport_ = wire_.transport;
  uint32_t id_;
  uint32_t remote_id_ = 0;  // 0 until the client has accepted our OPEN
  BufferedStream peer_;
  Admission admission_;
  Timer timer_{[this] { time_out(); }};

  // To the client. Without delayed_ack these count packets, and the window is one.
  int64_t window_ = 1;
  int64_t in_flight_ = 0;
  bool has_input_ = !peer_.unread.empty();
  bool bulk_ = false;

  // From the client.
  ByteQueue backlog_;
  size_t unacknowledged_ = 0;  // bytes, the backlog included; or packets
  bool sink_gone_ = !peer_.stream;

  bool closed_ = false;  // no more packets go to the client
};

}  // namespace adbproxy
