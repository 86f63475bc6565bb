// A connection on which both ends send frames whenever they like.
#pragma once

#include "proxy/net/buffered_socket.h"

namespace adbproxy {

class Channel {
 public:
  explicit Channel(BufferedSocket peer) : peer_(std::move(peer)) {}

  Task<Result<std::string>> read(Duration silence) { return peer_.read_frame(after(silence)); }
  // A peer that lets too much pile up is hung up on.
  void send(std::string_view bytes);
  bool backed_up() const { return !outbox_.empty(); }
  // The reader then finds the end.
  void hang_up() const;

  BufferedSocket& peer() { return peer_; }

 private:
  BufferedSocket peer_;
  std::string outbox_;
  Timer retry_{[this] { send({}); }};
};

}  // namespace adbproxy
