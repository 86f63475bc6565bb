// Pumps opaque bytes between pairs of streams, with back-pressure and half-close.
#pragma once

#include <functional>
#include <list>
#include <optional>
#include <string>
#include <utility>

#include "protocol/result.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/relay/pipes.h"

namespace adbproxy {

// How a stream ended: whole, or cut with a cause.
using StreamEnding = Status;
using OnEnd = std::function<void(const StreamEnding&)>;

// Owns all pairs, and the streams that are being closed.
class Relays {
 public:
  explicit Relays(size_t max_pipes);
  ~Relays();

  // Each side's unread bytes go to the other first. The relay ends by itself, and passes a cut of
  // either side on to the other. `on_end` hears before either does.
  void start(BufferedStream client, BufferedStream server, Admission admission, OnEnd on_end = {});

  // Closes a stream that has no other side, as gently as a relay would, after `words`.
  void close(BufferedStream peer, Admission admission, std::string words = {},
             Duration patience = 30s);

  // A client that has its whole answer closes, and mostly connects again. To save a wake-up, its
  // old connection is closed only by this call at the next one, or after 100 ms.
  void close_answered();

  // Cuts off those whose admission is evicted.
  void sweep(const Error& cause);

  Pipes& pipes() { return pipes_; }

 private:
  class Relay;
  void close_later(Socket client, Admission admission);

  Pipes pipes_;
  std::list<Relay> relays_;
  TaskSet closing_;
  std::optional<std::pair<Socket, Admission>> answered_;
  Timer answered_time_{[this] { close_answered(); }};
};

}  // namespace adbproxy
