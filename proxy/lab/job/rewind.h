// Gives a retry the standard input and output that the first try began with.
#pragma once

#include <sys/types.h>

#include <optional>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"

namespace adbproxy {

// It is made just before the first try.
class Rewind {
 public:
  Rewind();
  Rewind(const Rewind&) = delete;
  ~Rewind() { stop_watching_input(); }

  // Fails if the next try could not do all that the first was to do.
  Status rewind() const;

 private:
  void stop_watching_input() const;

  off_t input_start_;  // negative for a pipe, a socket or a terminal
  int unread_ = 0;     // in a pipe or socket
  bool has_more_input_ = false;
  std::optional<SignalHandler> on_input_;
  // For output to a regular file.
  std::optional<off_t> output_size_;
  off_t output_start_ = 0;
};

}  // namespace adbproxy
