// The base of whatever must see or change a stream's bytes.
#pragma once

#include <span>
#include <string_view>
#include <utility>

#include "protocol/result.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/byte_queue.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/net/stream.h"

namespace adbproxy {

// By itself it passes everything on, and it looks like any other stream from above.
class Layer : public Stream, protected Watcher {
 public:
  explicit Layer(StreamPtr below) : below_(std::move(below)) {}
  Layer(const Layer&) = delete;

  Io receive(std::span<char> buffer) override { return below_->receive(buffer); }
  Io send(std::string_view bytes) override;
  void send_eof() override;
  bool cut_off(const Error& cause) override;
  Error cause_of(Io failure) const override { return below_->cause_of(failure); }
  void watch(Watcher* watcher, int events) override;
  bool hung_up() const override { return below_->hung_up(); }
  bool has_backlog() const override { return is_busy() || below_->has_backlog(); }
  bool is_delayed() const override { return below_->is_delayed(); }
  Socket* socket() override { return below_->socket(); }

  // Sends all of `bytes`, now or later. Only its caller bounds what queues up.
  Io write(std::string_view bytes);
  size_t queued() const { return queue_.size(); }

 protected:
  // Takes all that send() was given.
  virtual Io take(std::string_view bytes) { return write(bytes); }
  // Work that may write. It is done a turn at a time, whenever the stream below has room.
  virtual bool has_work() const { return false; }
  virtual void work() {}
  // Whether it can take nothing until something else has happened, and then calls rewatch().
  virtual bool is_waiting() const { return false; }
  // The same for giving.
  virtual bool holds_input() const { return false; }

  void failed(Stream& stream, Io failure) override;
  void rewatch();
  // From now on sends fail with `error`, and what is queued is dropped.
  void stop_sending(int error);
  Stream& below() { return *below_; }
  StreamPtr release_below();

 private:
  bool is_busy() const;
  void ready(Stream& stream, int events) override;

  StreamPtr below_;
  ByteQueue queue_;
  Watcher* watcher_ = nullptr;
  int wanted_ = 0;
  int send_error_ = 0;
  bool owes_eof_ = false;  // it follows the queue
};

}  // namespace adbproxy
