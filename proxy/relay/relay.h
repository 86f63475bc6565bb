// Moves opaque bytes between pairs of sockets, with back-pressure and half-close.
#pragma once

#include <list>

#include "proxy/gate/gate.h"
#include "proxy/net/buffered_socket.h"
#include "proxy/relay/layer.h"
#include "proxy/relay/pipes.h"

namespace adbproxy {

class Relays {
 public:
  explicit Relays(size_t max_pipes);
  ~Relays();

  // Each side's unread bytes go to the other first. The relay ends by itself.
  void start(BufferedSocket client, BufferedSocket server, Admission admission,
             std::unique_ptr<Layer> layer = nullptr);

  // Closes a socket that has no other side, as gently as a relay would.
  void close(BufferedSocket peer, Admission admission, std::string last_words = {});

  // Cuts off those whose admission is evicted.
  void sweep(std::string_view why);

  Pipes& pipes() { return pipes_; }

 private:
  class Relay;

  Pipes pipes_;
  const Relay* last_to_splice_ = nullptr;
  Deadline crowd_end_{};  // until then there are several bulk streams
  Deadline chat_end_{};
  std::list<Relay> relays_;
  TaskSet closing_;
};

}  // namespace adbproxy
