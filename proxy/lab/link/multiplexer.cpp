#include "proxy/lab/link/multiplexer.h"

#include <algorithm>

#include "protocol/bytes.h"
#include "protocol/text.h"
#include "proxy/lab/link/cause.h"

namespace adbproxy {
namespace {

constexpr size_t kFrameHeadSize = 9;
constexpr size_t kMaxFrameData = 16 << 10;
constexpr size_t kMaxStreams = 65536;
constexpr uint32_t kMaxCredit = 1 << 30;

// A stream whose sender has run dry while its reader keeps up gets a larger window. A job's later
// ones get less, so that its stalled readers do not use up the memory.
constexpr uint32_t kWideWindow = 4 << 20;
constexpr uint32_t kNarrowWindow = 1 << 20;
constexpr uint32_t kTightWindow = 256 << 10;
constexpr size_t kMaxWideOfJob = 28 << 20;
constexpr size_t kMaxWindowsOfJob = 128 << 20;
// Asking for that costs a round trip. So the first few streams get room for a screenshot unasked: a
// download at its open, and an upload with its first credit, which spares short streams a frame.
constexpr uint32_t kHeadStart = 2 << 20;
constexpr size_t kMaxHeadStarts = 16 << 20;
constexpr uint32_t kUsualGrant = 256 << 10;

}  // namespace

void Multiplexer::write(Frame kind, uint32_t id, uint32_t number) {
  if (!ended_) outbox_.append(static_cast<char>(kind) + store_le(id) + store_le(number));
}

void Multiplexer::write_cut(uint32_t id, const Error& cause) {
  std::string text = cause_text(cause);
  write(Frame::cut, id, text.size());
  outbox_.append(text);
}

MuxStream& Multiplexer::add(uint32_t id) {
  first_windows_.set(first_windows_.size() + kFirstWindow);
  return streams_.emplace(id, id).first->second;
}

MuxStream& Multiplexer::open() {
  do last_id_++;
  while (last_id_ == 0 || streams_.contains(last_id_));
  write(Frame::open, last_id_);
  MuxStream& stream = add(last_id_);
  if (ended_) mark_cut(stream, *ended_);
  if (growth_.size() < kMaxHeadStarts) give_head_start(stream);  // its job is not known yet
  grant(stream);
  return stream;
}

MuxStream* Multiplexer::find(uint32_t id) {
  auto place = streams_.find(id);
  return place == streams_.end() ? nullptr : &place->second;
}

void Multiplexer::assign(MuxStream& stream, JobId job) {
  uint32_t window = stream.window_;
  resize_window(stream, kFirstWindow);
  stream.job_ = job;
  resize_window(stream, window);
}

size_t Multiplexer::send(MuxStream& stream, std::string_view bytes) {
  bytes = bytes.substr(0, stream.credit_);
  if (bytes.empty()) return 0;
  outbox_.reserve(bytes.size() + (bytes.size() / kMaxFrameData + 2) * kFrameHeadSize);
  for (size_t at = 0; at < bytes.size(); at += kMaxFrameData) {
    std::string_view data = bytes.substr(at, kMaxFrameData);
    write(Frame::data, stream.id_, data.size());
    outbox_.append(data);
  }
  stream.credit_ -= bytes.size();
  if (stream.credit_ == 0) write(Frame::starved, stream.id_);
  return bytes.size();
}

size_t Multiplexer::receive(MuxStream& stream, std::span<char> buffer) {
  size_t size = stream.inbox_.read(buffer);
  grant(stream);
  return size;
}

void Multiplexer::grant(MuxStream& stream) {
  if (stream.peer_ != MuxStream::Peer::open) return;
  if (stream.peer_is_starved_ && stream.inbox_.empty()) {
    stream.peer_is_starved_ = false;
    if (!widen(stream, kWideWindow, kMaxWideOfJob) &&
        !widen(stream, kNarrowWindow, kMaxWindowsOfJob))
      widen(stream, kTightWindow, kMaxWindowsOfJob);
  }
  uint32_t used = stream.granted_ + stream.inbox_.size();
  if (stream.window_ - used < std::min(stream.window_ / 2, kUsualGrant)) return;
  // A job that has more than is left for all others gives some back as its streams are read.
  if (growth_of(stream.job_) > budget_.room_for_speed())
    resize_window(stream, std::max<uint32_t>({kFirstWindow, stream.window_ / 2, used}));
  give_head_start(stream);
  uint32_t free = stream.window_ - used;
  stream.granted_ += free;
  if (free > 0) write(Frame::credit, stream.id_, free);
}

void Multiplexer::give_head_start(MuxStream& stream) {
  // It may never be used, so it gets only what is plentiful.
  if (growth_.size() < budget_.room_for_speed() / 4) widen(stream, kHeadStart, kMaxHeadStarts);
}

// A job leaves twice as much as it takes, so however many come, each finds some room.
bool Multiplexer::widen(MuxStream& stream, uint32_t window, size_t most_for_job) {
  if (window <= stream.window_) return true;
  size_t growth = growth_of(stream.job_);
  if (growth >= most_for_job || growth + window - stream.window_ > budget_.room_for_speed() / 2)
    return false;
  resize_window(stream, window);
  return true;
}

size_t Multiplexer::growth_of(JobId job) const {
  auto place = growth_by_job_.find(job);
  return place == growth_by_job_.end() ? 0 : place->second;
}

void Multiplexer::resize_window(MuxStream& stream, uint32_t window) {
  if (window == stream.window_) return;
  size_t& of_job = growth_by_job_[stream.job_];
  of_job = of_job + window - stream.window_;
  if (of_job == 0) growth_by_job_.erase(stream.job_);
  growth_.set(growth_.size() + window - stream.window_);
  stream.window_ = window;
}

void Multiplexer::send_eof(MuxStream& stream) {
  if (!stream.has_sent_eof_ && !stream.is_over()) write(Frame::half_close, stream.id_);
  stream.has_sent_eof_ = true;
}

void Multiplexer::cut_off(MuxStream& stream, const Error& cause) {
  if (!stream.is_over()) write_cut(stream.id_, cause);
  stream.inbox_ = {};
  stream.peer_ = MuxStream::Peer::open;  // or an earlier end would stand
  mark_cut(stream, cause);
}

void Multiplexer::close(MuxStream& stream) {
  uint32_t id = stream.id_;
  if (!stream.is_over()) write(Frame::end, id);
  resize_window(stream, kFirstWindow);
  first_windows_.set(first_windows_.size() - kFirstWindow);
  streams_.erase(id);
}

void Multiplexer::mark_cut(MuxStream& stream, const Error& cause) {
  if (stream.is_over()) return;
  stream.peer_ = MuxStream::Peer::cut;
  stream.cause_ = std::make_unique<Error>(cause);
  news_.push_back(stream.id_);
}

void Multiplexer::end_all(const Error& cause) {
  if (ended_) return;
  write_cut(0, cause);
  mark_all_cut(cause);
}

void Multiplexer::mark_all_cut(const Error& cause) {
  ended_ = cause;
  for (auto& [id, stream] : streams_) mark_cut(stream, cause);
}

Status Multiplexer::take(std::string_view bytes) {
  while (!bytes.empty() && !ended_) {
    bool is_in_body = body_left_ > 0;
    std::string_view part =
        bytes.substr(0, is_in_body ? body_left_ : kFrameHeadSize - head_.size());
    bytes.remove_prefix(part.size());
    if (is_in_body) {
      take_body(part);
      continue;
    }
    head_ += part;
    if (head_.size() < kFrameHeadSize) break;
    if (Status taken = take_head(); !taken) return taken;
  }
  return {};
}

Status Multiplexer::take_head() {
  std::string head = std::exchange(head_, {});
  kind_ = Frame{head[0]};
  id_ = load_le<uint32_t>(head.substr(1));
  auto number = load_le<uint32_t>(head.substr(5));
  if (!contains("ODCSHEX", head.substr(0, 1))) return error("a frame of an unknown kind");
  if (kind_ == Frame::data || kind_ == Frame::cut) {
    size_t most = kind_ == Frame::data ? kMaxFrameData : kMaxCause;
    if (number == 0 || number > most) return error("a frame of {} bytes", number);
    body_left_ = number;
  }
  if (kind_ == Frame::open) {
    if (role_ == Role::opens || id_ == 0 || streams_.contains(id_))
      return error("it may not open stream {}", id_);
    if (streams_.size() == kMaxStreams) return error("more than {} streams", kMaxStreams);
    add(id_);
  }
  // A frame can cross our own end of its stream.
  MuxStream* stream = find(id_);
  return stream == nullptr || stream->is_over() ? Status{} : take_frame_for(*stream, number);
}

Status Multiplexer::take_frame_for(MuxStream& stream, uint32_t number) {
  switch (kind_) {
    case Frame::data:
      if (stream.peer_ != MuxStream::Peer::open) return error("data after the end of a stream");
      if (number > stream.granted_) return error("more data than its credit allows");
      return {};
    case Frame::credit:
      if (number > kMaxCredit - stream.credit_) return error("too much credit");
      stream.credit_ += number;
      break;
    case Frame::starved:
      stream.peer_is_starved_ = true;
      grant(stream);
      break;
    case Frame::half_close: stream.peer_ = MuxStream::Peer::half_closed; break;
    case Frame::end: stream.peer_ = MuxStream::Peer::ended; break;
    case Frame::open:
    case Frame::cut: break;
  }
  news_.push_back(stream.id_);
  return {};
}

void Multiplexer::take_body(std::string_view bytes) {
  body_left_ -= bytes.size();
  MuxStream* stream = find(id_);
  if (kind_ == Frame::cut) {
    cause_ += bytes;
    if (body_left_ > 0) return;
    Error cause = parse_cause(std::exchange(cause_, {}));
    if (stream != nullptr) mark_cut(*stream, cause);
    if (id_ == 0) mark_all_cut(cause);
  } else if (stream != nullptr && !stream->is_over()) {
    stream->granted_ -= bytes.size();
    stream->inbox_.append(bytes);
    if (news_.empty() || news_.back() != id_) news_.push_back(id_);
  }
}

}  // namespace adbproxy
