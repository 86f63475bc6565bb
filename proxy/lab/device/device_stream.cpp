#include "proxy/lab/device/device_stream.h"

#include <algorithm>
#include <array>
#include <string>
#include <utility>

#include "protocol/bytes.h"
#include "protocol/frame.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/system.h"

namespace adbproxy {

DeviceStream::DeviceStream(Wire& wire, uint32_t id, BufferedStream peer, Admission admission)
    : wire_(wire), id_(id), peer_(std::move(peer)), admission_(std::move(admission)) {
  peer_.ended = !peer_.stream;
}

void DeviceStream::accept(uint32_t remote_id, uint32_t window) {
  remote_id_ = remote_id;
  bool delayed = transport_.terms.delayed_ack;
  if (delayed) window_ = window;
  transport_.send({Command::okay, id_, remote_id_, delayed ? store_le(kWindow) : ""});
}

void DeviceStream::offer(std::string_view target) {
  uint32_t window = transport_.terms.delayed_ack ? kWindow : 0;
  transport_.send({Command::open, id_, window, std::string(target) + '\0'});
  timer_.start(after(kPatience));
}

Status DeviceStream::take(const Packet& packet, Pipes::Pipe* unseen) {
  // Old adb versions close with a first argument of 0.
  bool from_other = remote_id_ != 0 && packet.arg0 != remote_id_ && packet.arg0 != 0;
  if (closed_ || from_other) return {};
  if (packet.command == Command::okay) return take_okay(packet);
  if (packet.command == Command::wrte) {
    if (remote_id_ != 0) take_data(packet, unseen);
    return {};
  }
  admission_.end(remote_id_ == 0 ? "refused by the client" : "closed by the client");
  close();
  return {};
}

void DeviceStream::send_packet() {
  const Terms& terms = transport_.terms;
  size_t room = terms.max_payload;
  if (terms.delayed_ack) room = std::min<size_t>(room, window_ - in_flight_);
  size_t size = bulk_ && !peer_.ended && peer_.unread.empty() && peer_.stream->plain() != nullptr
                    ? send_spliced(room)
                    : 0;
  if (size == 0) size = send_copied(room);
  bulk_ = size >= kBulkSize;
  has_input_ = !peer_.unread.empty();
  if (size > 0) in_flight_ += terms.delayed_ack ? static_cast<int64_t>(size) : 1;
}

void DeviceStream::abort(std::string_view why) {
  admission_.end(why);
  backlog_ = {};
  close();
}

bool DeviceStream::watch_or_end() {
  // Some clients drop what they have not acknowledged when the CLSE comes.
  bool delivered = in_flight_ <= 0 || !peer_.stream;
  if (peer_.ended && peer_.unread.empty() && delivered) {
    admission_.end("closed by the device");
    close();
  }
  if (closed_ && backlog_.empty()) return false;
  if (closed_ && !timer_.running()) timer_.start(after(kPatience));
  bool wants_input = may_send() && !has_input_ && !peer_.ended;
  if (peer_.stream)
    peer_.stream->watch(this, (wants_input ? kReadable : 0) | (backlog_.empty() ? 0 : kWritable));
  return true;
}

void DeviceStream::release() {
  if (peer_.stream) peer_.stream->watch(nullptr, 0);
  if (!peer_.ended)
    wire_.relays.close(std::move(peer_), std::move(admission_), backlog_.take_all());
}

void DeviceStream::ready(Stream& /*stream*/, int events) {
  if ((events & kReadable) != 0) has_input_ = true;
  if ((events & kWritable) != 0) {
    sink_gone_ = send_queued(*peer_.stream, backlog_).failed();
    if (sink_gone_) backlog_ = {};
    if (closed_) timer_.stop();  // it is still draining, so watch_or_end() grants more time
    acknowledge();
  }
  wire_.changed(*this);
}

void DeviceStream::time_out() {
  abort(closed_ ? "the device did not take its last bytes" : "the client did not answer");
  wire_.changed(*this);
}

Status DeviceStream::take_okay(const Packet& packet) {
  bool delayed = transport_.terms.delayed_ack;
  if (packet.payload.size() != (delayed ? 4 : 0)) {
    return error("an OKAY with {} bytes while delayed_ack is {}", packet.payload.size(),
                 delayed ? "on" : "off");
  }
  int64_t credit = delayed ? static_cast<int32_t>(load_le<uint32_t>(packet.payload)) : 1;
  if (remote_id_ != 0) {
    in_flight_ = std::clamp<int64_t>(in_flight_ - credit, delayed ? INT32_MIN : 0, UINT32_MAX);
  } else if (packet.arg0 != 0) {
    remote_id_ = packet.arg0;
    window_ = credit;
    timer_.stop();
  }
  return {};
}

void DeviceStream::take_data(const Packet& packet, Pipes::Pipe* unseen) {
  admission_.count(kFromClient, packet.size(), packet.payload);
  if (!sink_gone_) {
    sink_gone_ = (unseen == nullptr ? send_or_queue(*peer_.stream, backlog_, packet.payload)
                                    : unseen->send_or_queue(*peer_.stream, backlog_))
                     .failed();
  }
  if (transport_.terms.delayed_ack) {
    unacknowledged_ += packet.size();
  } else if (packet.complete && unacknowledged_ < kMaxOwedOkays) {
    unacknowledged_++;
  }
  if (packet.complete) acknowledge();
}

size_t DeviceStream::send_spliced(size_t room) {
  Pipes::Loan pipe = transport_.needs_payloads() ? nullptr : wire_.relays.pipes().borrow();
  if (!pipe) return 0;
  while (pipe->held < room && pipe->fill(*peer_.stream->plain(), room - pipe->held).size > 0) {
  }
  size_t size = pipe->held;
  admission_.count(kToClient, size);
  if (size > 0)
    transport_.send({.command = Command::wrte, .arg0 = id_, .arg1 = remote_id_, .unseen = size},
                    pipe.get());
  return size;
}

size_t DeviceStream::send_copied(size_t room) {
  static std::array<char, kMaxPayload> buffer;
  // TLS yields whole records, which may not fit.
  if (!peer_.ended && peer_.stream->plain() == nullptr && peer_.unread.size() < room)
    peer_.read_now(room);
  size_t size = peer_.unread.copy(buffer.data(), room);
  peer_.unread.erase(0, size).shrink_to_fit();
  while (size < room && !peer_.ended && peer_.stream->plain() != nullptr) {
    Io io = peer_.stream->receive({&buffer[size], room - size});
    size += io.size;
    peer_.ended = io.ended();
    if (io.size < kSmallRead) break;
  }
  std::string_view payload(buffer.data(), size);
  admission_.count(kToClient, size, payload);
  if (size > 0) transport_.send({Command::wrte, id_, remote_id_, payload});
  return size;
}

// The client may go on as far as the socket has taken its bytes.
void DeviceStream::acknowledge() {
  if (closed_) return;
  if (transport_.terms.delayed_ack) {
    auto credit = static_cast<uint32_t>(unacknowledged_ - backlog_.size());
    unacknowledged_ -= credit;
    if (credit > 0) transport_.send({Command::okay, id_, remote_id_, store_le(credit)});
    return;
  }
  for (; unacknowledged_ > 0 && backlog_.empty(); unacknowledged_--)
    transport_.send({Command::okay, id_, remote_id_});
}

void DeviceStream::close() {
  if (!closed_ && remote_id_ != 0) transport_.send({Command::clse, id_, remote_id_});
  closed_ = true;
}

}  // namespace adbproxy
