#include "proxy/core/net/layer.h"

namespace adbproxy {

Io Layer::send(std::string_view bytes) {
  if (send_error_ != 0) return {0, send_error_};
  if (is_busy()) return {0, EAGAIN};
  Io io = take(bytes);
  rewatch();
  return io.failed() ? io : Io{bytes.size()};
}

Io Layer::write(std::string_view bytes) {
  if (send_error_ != 0) return {0, send_error_};
  Io io = bytes.empty() ? Io{} : send_or_queue(*below_, queue_, bytes);
  if (io.failed()) stop_sending(io.error);
  rewatch();
  return io;
}

void Layer::send_eof() {
  owes_eof_ = true;
  rewatch();
}

bool Layer::cut_off(const Error& cause) {
  stop_sending(ECONNRESET);
  owes_eof_ = false;
  return below_->cut_off(cause);
}

void Layer::stop_sending(int error) {
  send_error_ = error;
  queue_ = {};
}

bool Layer::is_busy() const {
  return send_error_ == 0 && (!queue_.empty() || has_work() || is_waiting());
}

void Layer::watch(Watcher* watcher, int events) {
  watcher_ = watcher;
  wanted_ = watcher == nullptr ? 0 : events;
  rewatch();
}

void Layer::rewatch() {
  if (owes_eof_ && !is_busy()) {
    owes_eof_ = false;
    below_->send_eof();
  }
  bool reads = (wanted_ & kReadable) != 0 && !holds_input();
  bool writes = is_busy() ? !queue_.empty() || has_work() : (wanted_ & kWritable) != 0;
  below_->watch(this, (reads ? kReadable : 0) | (writes ? kWritable : 0));
}

StreamPtr Layer::release_below() {
  below_->watch(nullptr, 0);
  return std::move(below_);
}

void Layer::ready(Stream& /*stream*/, int events) {
  if ((events & kWritable) != 0 && is_busy()) {
    if (Io io = send_queued(*below_, queue_); io.failed()) stop_sending(io.error);
    if (send_error_ == 0 && queue_.empty() && has_work()) work();
    rewatch();
  }
  events &= is_busy() ? wanted_ & ~kWritable : wanted_;
  if (events != 0) watcher_->ready(*this, events);
}

void Layer::failed(Stream& /*stream*/, Io failure) {
  if (watcher_ != nullptr) watcher_->failed(*this, failure);
}

}  // namespace adbproxy
