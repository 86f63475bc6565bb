#include "proxy/lab/link/link_stream.h"

#include <utility>

namespace adbproxy {

using Peer = MuxStream::Peer;

Link::LinkStream::LinkStream(LinkPtr link, MuxStream& stream)
    : link_(std::move(link)), stream_(stream) {
  link_->streams_[stream.id()] = this;
}

Link::LinkStream::~LinkStream() {
  link_->streams_.erase(stream_.id());
  link_->mux_.close(stream_);
  link_->wake();
}

Io Link::LinkStream::failure() const {
  return {0, stream_.peer() == Peer::cut ? ECONNRESET : EPIPE};
}

Error Link::LinkStream::cause_of(Io failure) const {
  return stream_.peer() == Peer::cut ? stream_.cause() : system_error(failure.error);
}

Io Link::LinkStream::receive(std::span<char> buffer) {
  if (stream_.unread() > 0) {
    link_->wake();  // for the credit
    return {link_->mux_.receive(stream_, buffer)};
  }
  if (stream_.peer() == Peer::open) return {0, EAGAIN};
  return stream_.is_over() ? failure() : Io{};
}

Io Link::LinkStream::send(std::string_view bytes) {
  if (stream_.is_over()) return failure();
  size_t room = link_->room_for(stream_.job(), bytes.size());
  size_t size = link_->mux_.send(stream_, bytes.substr(0, room));
  link_->turns_.note_sent(stream_.job(), size);
  left_over_.set(bytes.size() - size);
  // Small messages wait for the turn's end, to share a packet.
  if (!link_->has_room()) link_->flush();
  link_->wake();
  return {size, size == 0 && !bytes.empty() ? EAGAIN : 0};
}

Io Link::LinkStream::send_corked(std::string_view bytes) {
  bool is_alone = link_->pipe_.unsent() == 0 || link_->is_corked();
  Io io = send(bytes);
  if (is_alone) link_->cork();
  return io;
}

void Link::LinkStream::send_eof() {
  link_->mux_.send_eof(stream_);
  link_->wake();
}

bool Link::LinkStream::cut_off(const Error& cause) {
  link_->mux_.cut_off(stream_, cause);
  link_->wake();
  return false;
}

int Link::LinkStream::events_now() const {
  bool is_readable = stream_.unread() > 0 || hung_up();
  bool is_writable =
      (wanted_ & kWritable) != 0 &&
      (stream_.is_over() || (stream_.credit() > 0 && link_->room_for(stream_.job(), SIZE_MAX) > 0));
  return wanted_ & ((is_readable ? kReadable : 0) | (is_writable ? kWritable : 0));
}

void Link::LinkStream::watch(Watcher* watcher, int events) {
  watcher_ = watcher;
  wanted_ = watcher == nullptr ? 0 : events;
  ask_for_turn();
}

void Link::LinkStream::ask_for_turn() {
  if (events_now() != 0 && !waits_for_turn_) {
    waits_for_turn_ = true;
    link_->ready_.push_back(stream_.id());
    link_->wake();
  }
  bool lacks_room = (wanted_ & ~events_now() & kWritable) != 0 && stream_.credit() > 0;
  if (lacks_room && !waits_for_room_) {
    waits_for_room_ = true;
    link_->turns_.wait(stream_.job(), stream_.id());
  }
}

void Link::LinkStream::report_room() {
  waits_for_room_ = false;
  report();
}

// As with a socket, events are reported again for as long as they hold.
void Link::LinkStream::report() {
  waits_for_turn_ = false;
  Link& link = *link_;
  uint32_t id = stream_.id();
  if (int events = events_now(); events != 0) {
    watcher_->ready(*this, events);
  } else if (watcher_ != nullptr && wanted_ == 0 && stream_.is_over() && !has_told_failure_) {
    has_told_failure_ = true;
    watcher_->failed(*this, failure());
  }
  if (bool is_alive = link.streams_.contains(id); is_alive) ask_for_turn();
}

}  // namespace adbproxy
