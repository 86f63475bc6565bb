#include "proxy/lab/device/connection.h"

#include <algorithm>
#include <memory>
#include <tuple>

#include "protocol/request.h"
#include "protocol/text.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/sync/read_ahead.h"

namespace adbproxy {

Connection::Connection(const Parts& parts, DevicePtr device, Login& login, std::string name)
    : parts_(parts),
      device_(std::move(device)),
      transport_(login.transport),
      owner_(std::make_shared<RuleOwner>(*this, login.client, std::move(name))) {}

Task<std::string> Connection::run(std::string_view features, std::string early) {
  transport_.send({Command::cnxn, transport_.terms.version, transport_.terms.max_payload,
                   device_banner(*device_, features, transport_.terms)});
  take_bytes(std::exchange(early, {}));
  watch_or_end();
  while (!closed_) co_await closing_.wait();

  for (auto& [id, stream] : streams_) stream.release();
  streams_.clear();
  parts_.rules.sweep();
  co_await transport_.finish();
  co_await tasks_.wait_until_idle();  // a change to the device's rules must not stop halfway
  co_return *closed_;
}

void Connection::close(std::string why) {
  if (closed_) return;
  closed_ = std::move(why);
  owner_->ended = true;
  transport_.stream->watch(nullptr, 0);
  closing_.notify();
}

void Connection::wind_down(std::string why, Deadline deadline) {
  if (winding_down_) return;
  winding_down_ = std::move(why);
  wind_down_end_.start(deadline);
  watch_or_end();
}

void Connection::ready(Stream& /*stream*/, int events) {
  if ((events & kWritable) != 0) transport_.flush();
  if ((events & kReadable) != 0 && !take_spliced()) take_bytes(transport_.receive());
  watch_or_end();
}

void Connection::take_bytes(std::string_view bytes) {
  while (!bytes.empty() && !closed_) {
    auto packet = reader_.next(bytes);
    Status taken = !packet ? packet.error() : *packet ? take(**packet) : Status{};
    if (!taken) close(parts_.gate.refuse(Refusal::malformed, owner_->name, taken.error()).text);
  }
}

bool Connection::take_spliced() {
  if (!transport_.is_plain() || reader_.payload_due() < kBulkSize) return false;
  Pipes::Loan pipe = parts_.relays.pipes().borrow();
  if (!pipe || pipe->fill(*transport_.stream->plain(), reader_.payload_due()).size == 0)
    return false;
  std::ignore = take(reader_.skip(pipe->held), pipe.get());  // a WRTE cannot be malformed
  return true;
}

Status Connection::take(const Packet& packet, Pipes::Pipe* unseen) {
  if (packet.command == Command::open) {
    if (packet.arg0 == 0) return error("an OPEN without a stream id");
    if (allowed_targets_.size() > kMaxAllowedTargets) return error("too many reverse commands");
    checks_targets_ = is_googles_adb(transport_.terms, packet);
    std::string_view service = packet.payload.substr(0, packet.payload.find_last_not_of('\0') + 1);
    service = service.substr(0, kMaxFrameText + 1);  // too long already, and so refused
    tasks_.add(open(packet.arg0, packet.arg1, std::string(service)));
    return {};
  }
  // adb's answer to STLS can be overtaken by its own handshake.
  if (packet.command == Command::stls && transport_.has_tls()) return {};
  if (packet.command != Command::wrte && packet.command != Command::okay &&
      packet.command != Command::clse) {
    return error("an unexpected {} packet", command_name(packet.command));
  }
  auto place = streams_.find(packet.arg1);
  if (place == streams_.end()) {  // it is only late
    bool accepted = given_up_.erase(packet.arg1) > 0 && packet.command == Command::okay;
    if (accepted) transport_.send({Command::clse, packet.arg1, packet.arg0});
    return {};
  }
  Status taken = place->second.take(packet, unseen);
  review(place->second);
  return taken;
}

Task<> Connection::open(uint32_t remote_id, uint32_t window, std::string service) {
  std::string_view command = service;
  if (consume(command, "reverse:")) allowed_targets_.apply(command, checks_targets_);
  // Reading pauses at kMaxOpening, but one read can hold thousands of OPENs.
  auto admission = opening_ < 4 * kMaxOpening ? parts_.gate.admit_for(*owner_)
                                              : parts_.gate.refuse(Refusal::limit, owner_->name,
                                                                   error("too many OPENs at once"));
  if (!admission || winding_down_ || transport_.terms.delayed_ack != (window != 0))
    co_return transport_.send({Command::clse, 0, remote_id});
  admission->open(*owner_, device_->serial, service);
  if (Trace* trace = admission->trace()) trace->request(service);

  opening_++;
  auto peer = co_await open_target(service);
  opening_--;
  if (closed_) co_return;
  if (peer) {
    DeviceStream& stream = add_stream(std::move(*peer), std::move(*admission));
    stream.accept(remote_id, window);
    review(stream);
  } else {
    // The client learns no reason, so the log has to tell it.
    if (!peer.error().is_answer()) parts_.gate.refuse(Refusal::policy, owner_->name, peer.error());
    admission->end("not opened: " + peer.error().text);
    transport_.send({Command::clse, 0, remote_id});
  }
  watch_or_end();
}

// A reverse command is ours to answer, and its stream has no socket.
Task<Result<BufferedStream>> Connection::open_target(std::string service) {
  Patience patience(kDeviceTime, [this] { return !closed_ && !transport_.stream->hung_up(); });
  if (!service.starts_with("reverse:")) {
    auto peer = co_await parts_.fleet.open(*owner_, device_, service, patience);
    if (peer && service == "sync:" && upstream_of(*device_)->is_linked())
      add_read_ahead(*peer, parts_.fleet, *owner_, device_);
    co_return std::move(peer);
  }
  auto request = classify(service);
  if (!request) co_return request.error();
  BufferedStream answer;
  answer.unread =
      co_await parts_.reverses.run(std::string(request->command), owner_, device_, patience);
  co_return std::move(answer);
}

void Connection::offer(const Rule& rule, BufferedStream peer, Admission admission) {
  // While we do not read, the client may have removed the target without our knowing.
  if (winding_down_ || (checks_targets_ && !has_room())) return;
  if (!allowed_targets_.allows(rule.target)) {
    log::warn(
        "{}: dropped a connection to {}: its adb no longer knows that target, and would abort",
        owner_->name, rule.text());
    return;
  }
  DeviceStream& stream = add_stream(std::move(peer), std::move(admission));
  stream.offer(rule.target);
  changed(stream);
}

DeviceStream& Connection::add_stream(BufferedStream peer, Admission admission) {
  do last_id_++;
  while (last_id_ == 0 || streams_.contains(last_id_));
  return streams_.try_emplace(last_id_, wire_, last_id_, std::move(peer), std::move(admission))
      .first->second;
}

void Connection::changed(DeviceStream& stream) {
  review(stream);
  watch_or_end();
}

// Brings our books up to date after anything happened to `stream`, which it may destroy.
void Connection::review(DeviceStream& stream) {
  bool lives = stream.watch_or_end();
  bool in_the_way = overfull_.empty() || overfull_.contains(stream.id());
  if (in_the_way && stream.backlog() < stream.counted_backlog) stall_.stop();
  backlog_ += stream.backlog() - std::exchange(stream.counted_backlog, stream.backlog());
  overfull_.erase(stream.id());
  if (stream.backlog() > kMaxStreamBacklog) overfull_.insert(stream.id());
  if (!lives) {
    if (stream.unanswered()) given_up_.insert(stream.id());
    if (given_up_.size() > kMaxOpening) given_up_.erase(given_up_.begin());
    stream.release();
    streams_.erase(stream.id());
  } else if (stream.wants_turn() && !std::exchange(stream.queued, true)) {
    turns_.push_back(stream.id());
  }
}

// Lets streams send while the client's socket takes it, then polls for what we need next.
void Connection::watch_or_end() {
  while (!closed_ && !turns_.empty() && transport_.backlog() == 0) {
    auto place = streams_.find(turns_.front());
    turns_.pop_front();
    if (place == streams_.end()) continue;
    place->second.queued = false;
    if (place->second.wants_turn()) place->second.send_packet();
    review(place->second);
  }
  if (const auto& ended = transport_.ended())
    close(ended->kind == Error::Kind::closed ? "closed by the client" : ended->text);
  if (winding_down_ && streams_.empty() && opening_ == 0) close(*winding_down_);
  if (closed_) return;

  if (congested() && !stall_.running()) stall_.start(after(kStallTime));
  transport_.stream->watch(
      this, (has_room() ? kReadable : 0) | (transport_.backlog() > 0 ? kWritable : 0));
}

bool Connection::has_room() const {
  return !congested() && transport_.backlog() <= kMaxUnsent && opening_ < kMaxOpening;
}

// While we do not read, all streams wait. One of them must not keep it so.
void Connection::abort_fullest_stream() {
  if (closed_ || !congested()) return;
  DeviceStream& fullest = std::ranges::max_element(streams_, {}, [](const auto& entry) {
                            return entry.second.backlog();
                          })->second;
  Error why =
      error("a stream stalled with {} bytes that the device does not take", fullest.backlog());
  fullest.abort(parts_.gate.refuse(Refusal::limit, owner_->name, why).text);
  changed(fullest);
}

}  // namespace adbproxy
