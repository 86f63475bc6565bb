// A connection on which both ends send frames whenever they like.
#pragma once

#include <string>
#include <string_view>
#include <utility>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/layer.h"

namespace adbproxy {

class Channel {
 public:
  explicit Channel(BufferedStream peer) : peer_(std::move(peer)) {}

  Task<Result<std::string>> read(Duration silence) { return peer_.read_frame(after(silence)); }
  // A peer that lets too much pile up is cut off. The reader hears of any failure.
  void send(std::string_view bytes);
  bool backed_up() const { return peer_.stream && outbox_.queued() > 0; }
  // What is sent from now on is dropped. Nobody may be reading.
  void close() { peer_ = {}; }

  BufferedStream& peer() { return peer_; }

 private:
  BufferedStream peer_;
  Layer& outbox_ = peer_.add_layer<Layer>();
};

}  // namespace adbproxy
