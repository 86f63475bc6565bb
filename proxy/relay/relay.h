// Moves opaque bytes between pairs of sockets, with back-pressure and half-close.
#pragma once

#include "proxy/gate/gate.h"
#include "proxy/relay/pipes.h"

namespace adbproxy {

// Something that a client's bytes pass through, in place of going straight to the other socket.
class Layer {
 public:
  virtual ~Layer() = default;

  // Only while has_room(). No bytes mean that the source has ended.
  virtual void take(std::string_view bytes) = 0;
  virtual bool has_room() const = 0;
  // Does a turn's work, and gives the bytes for the sink, if that made any.
  virtual Result<std::string> give() = 0;
  virtual bool has_work() const = 0;
  // Whether the source has ended, and all has been given.
  virtual bool is_done() const = 0;
  // Bytes that did not have to be sent.
  virtual uint64_t saved() const = 0;

  // Whether the sink can tell an end from a failure. Otherwise a failure resets both sides.
  virtual bool sink_notices_failure() const = 0;
  // For when it has new work by itself. It never destroys the layer.
  std::function<void()> wake;
};

// Owns all streams, and the sockets that are being closed.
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
  std::list<Relay> relays_;
  TaskSet closing_;
};

}  // namespace adbproxy
