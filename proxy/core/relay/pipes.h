// The pipes that splice(2) needs, lent to streams only while bytes wait in them.
#pragma once

#include <memory>
#include <string_view>
#include <vector>

#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/byte_queue.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/net/stream.h"

namespace adbproxy {

// Each takes two descriptors and a share of the user's pipe budget, so there are few, and a stream
// that gets none copies.
class Pipes {
 public:
  static constexpr size_t kCapacity = 1 << 20;

  struct Pipe {
    Pipes* pool;
    Fd out;
    Fd in;
    size_t held = 0;

    // EAGAIN can mean an empty socket or, unless the pipe was empty, a full pipe.
    Io fill(Socket& source, size_t most);
    Io drain(Socket& sink);
    // Empties it as send_or_queue() would, after `header`.
    Io send_or_queue(Stream& sink, ByteQueue& queue, std::string_view header = {});
  };
  struct Return {
    void operator()(Pipe* pipe) const;
  };
  using Loan = std::unique_ptr<Pipe, Return>;

  explicit Pipes(size_t most) : most_(most) {}

  // An empty pipe, or null when there is none to be had.
  Loan borrow();

 private:
  size_t most_;
  size_t lent_ = 0;
  std::vector<std::unique_ptr<Pipe>> spare_;
  Deadline next_attempt_{};
  Timer expiry_{[this] { spare_.clear(); }};  // a pipe counts against the user's budget
};

}  // namespace adbproxy
