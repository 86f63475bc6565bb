// The lower half of a link: a stream of bytes each way that outlasts its connections.
// adbproxy-protocols(7) gives the wire form.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "proxy/core/net/byte_queue.h"

namespace adbproxy {

// It keeps what it has sent until the other end has acknowledged it, and sends the rest again on
// the next connection. It has no I/O and no clock.
class ResumablePipe {
 public:
  // The bytes for the other end. Only the caller bounds them.
  ByteQueue& outbox() { return replay_; }
  size_t unacknowledged() const { return replay_.size(); }
  uint64_t acknowledged() const { return acknowledged_; }
  size_t unsent() const { return acknowledged_ + replay_.size() - sent_; }

  // What the connection is to carry next. It is valid until any other call.
  struct Output {
    std::string_view head;
    std::string_view body;
    size_t size() const { return head.size() + body.size(); }
  };
  Output output();
  // The connection has taken that much of it.
  void note_sent(size_t size);
  // Makes sure that there is output.
  void ping() { owes_record_ = true; }

  // Takes bytes off the front of `input`, which came on the connection, and gives those of the
  // other end's outbox among them. That may be none.
  Result<std::string_view> take(std::string_view& input);

  // The other end cannot acknowledge anything until its record is complete.
  bool is_inside_record() const { return body_in_ > 0; }

  // The two ends tell each other this when they meet on a new connection.
  uint64_t received() const { return received_; }
  Status resume(uint64_t peer_received);

 private:
  Status acknowledge(uint64_t position);

  ByteQueue replay_;  // from `acknowledged_` on
  uint64_t acknowledged_ = 0;
  uint64_t sent_ = 0;
  uint64_t received_ = 0;
  uint64_t told_ = 0;  // `received_` in our last record
  bool owes_record_ = false;

  // What is left of the record that is going out, and what has come of the one that is coming in.
  std::string head_out_;
  size_t body_out_ = 0;
  std::string head_in_;
  size_t body_in_ = 0;  // yet to come
};

}  // namespace adbproxy
