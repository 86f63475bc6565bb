// A socket in conversation.
#pragma once

#include <string>
#include <string_view>
#include <utility>

#include "protocol/http.h"
#include "protocol/result.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/system.h"
#include "proxy/loop/task.h"
#include "proxy/net/socket.h"

namespace adbproxy {

// How long a client has to finish a request that it started, or to take a reply.
constexpr Duration kRequestTime = 10s;

// Reads and writes whole messages, each under a deadline.
struct BufferedStream {
  BufferedStream() = default;
  explicit BufferedStream(Socket connected) : socket(std::move(connected)) {}

  // Adds about `most` bytes at most to `unread`, and does not wait.
  Io read_now(size_t most = 8192);
  // Adds at least one byte to `unread`.
  Task<Status> fill(Deadline deadline);
  Task<Status> fill(Patience patience);
  Task<Result<std::string>> read(size_t size, Deadline deadline);
  Task<Result<std::string>> read_frame(Deadline deadline);
  Task<Result<HttpRequest>> read_http_head(Deadline deadline);
  // With a body of up to kMaxHttpHead bytes.
  Task<Result<HttpRequest>> read_http_request(Deadline deadline);
  Task<Status> write(std::string_view bytes, Deadline deadline);

  // Sends `last_words` and closes, in a way that lets them arrive.
  Task<> finish(std::string last_words, Duration patience = 30s);

  Socket socket;
  std::string unread;  // received but not yet used; whoever takes the socket takes these too
  bool ended = false;  // the other side closed or reset the connection
};

// A connection on which both ends send frames whenever they like.
class Channel {
 public:
  explicit Channel(BufferedStream peer) : peer_(std::move(peer)) {}

  Task<Result<std::string>> read(Duration silence) { return peer_.read_frame(after(silence)); }
  // A peer that lets too much pile up is hung up on.
  void send(std::string_view bytes);
  bool backed_up() const { return !outbox_.empty(); }
  // The reader then finds the end.
  void hang_up() const;

  BufferedStream& peer() { return peer_; }

 private:
  BufferedStream peer_;
  std::string outbox_;
  Timer retry_{[this] { send({}); }};
};

}  // namespace adbproxy
