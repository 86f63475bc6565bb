// Something that a client's bytes pass through, in place of going straight to the other socket.
#pragma once

#include <functional>
#include <string>

#include "protocol/result.h"

namespace adbproxy {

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

}  // namespace adbproxy
