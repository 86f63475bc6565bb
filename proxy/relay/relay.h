// Moves opaque bytes between pairs of sockets, with back-pressure and half-close.
#pragma once

#include <cstdint>
#include <functional>
#include <list>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "protocol/sync.h"
#include "proxy/gate/gate.h"
#include "proxy/gate/trace.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/task.h"
#include "proxy/net/buffered_stream.h"
#include "proxy/net/socket.h"
#include "proxy/relay/pipes.h"

namespace adbproxy {

// Something that one direction's bytes pass through, in place of going straight to the other
// socket.
class Layer {
 public:
  virtual ~Layer() = default;

  virtual Direction direction() const { return kFromClient; }
  // Only while has_room(). No bytes mean that the source has ended.
  virtual void take(std::string_view bytes) = 0;
  virtual bool has_room() const = 0;
  // Does a turn's work, and gives the bytes for the sink, if that made any.
  virtual Result<std::string> give() = 0;
  virtual bool has_work() const = 0;
  // Whether the source has ended, and all has been given.
  virtual bool is_done() const = 0;
  // Bytes that did not have to be sent.
  virtual uint64_t saved() const { return 0; }

  // Whether the sink can tell an end from a failure. Otherwise a failure resets both sides.
  virtual bool sink_notices_failure() const { return false; }
  // What tells a client that its stream was cut, where a reset would not. `why` is a literal.
  virtual std::optional<std::string> last_words(std::string_view /*why*/) { return std::nullopt; }
  // For when it has new work by itself. It never destroys the layer.
  std::function<void()> wake;
};

// What only some streams need.
struct Extras {
  std::unique_ptr<Layer> layer{};
  // The client hears of the end as soon as this knows it, and not a round trip later.
  std::unique_ptr<SyncFollower> sync{};
  bool hides_cuts = false;  // its client takes any end for success, so deliver() must tell
};

// Owns all streams, and the sockets that are being closed.
class Relays {
 public:
  // A job's proxy ends with its clients, and so has to know when their bytes have arrived.
  enum class For { anyone, job };
  explicit Relays(size_t max_pipes, For clients = For::anyone);
  ~Relays();

  // Each side's unread bytes go to the other first. The relay ends by itself.
  void start(BufferedStream client, BufferedStream server, Admission admission, Extras extras = {});

  // Closes a socket that has no other side, as gently as a relay would, after `words`.
  void close(BufferedStream peer, Admission admission, std::string words = {},
             Duration patience = 30s);

  // Cuts off those whose admission is evicted.
  void sweep(std::string_view why);

  // Waits until the adb server has closed each stream whose client has sent bytes and left, which
  // it does once the device has them all. False if one is cut, or stands still for two minutes,
  // or if a stream that hides its cuts was ever cut.
  Task<bool> deliver();
  // Clients that can write and leave while their stream is being opened, as a forward's can.
  std::set<const Socket*> early_clients;

  Pipes& pipes() { return pipes_; }

 private:
  class Relay;

  Pipes pipes_;
  For clients_;
  size_t undelivered_ = 0;  // of the streams that deliver() answers for
  std::list<Relay> relays_;
  TaskSet closing_;
};

}  // namespace adbproxy
