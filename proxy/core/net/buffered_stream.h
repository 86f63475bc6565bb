// A stream in conversation.
#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/net/stream.h"

namespace adbproxy {

// How long a client has to finish a request that it started, or to take a reply.
constexpr Duration kRequestTime = 10s;

// Reads and writes whole messages, each under a deadline. That moves while the stream is delayed.
struct BufferedStream {
  BufferedStream() = default;
  explicit BufferedStream(StreamPtr connected) : stream(std::move(connected)) {}
  explicit BufferedStream(Socket connected)
      : stream(std::make_unique<Socket>(std::move(connected))) {}

  // Adds about `most` bytes at most to `unread`, and does not wait.
  Io read_now(size_t most = 8192);
  // Adds at least one byte to `unread`.
  Task<Status> fill(Deadline deadline);
  Task<Status> fill(Patience patience);
  Task<Result<std::string>> read(size_t size, Deadline deadline);
  Task<Result<std::string>> read_frame(Deadline deadline);
  // Reads until `take`, a function such as take_frame, has a whole T.
  template <class T, class Take>
  Task<Result<T>> read_one(Take take, Deadline deadline) {
    for (;;) {
      std::string_view rest = unread;
      auto taken = take(rest);
      if (!taken) co_return taken.error();
      if (*taken) {
        T value(std::move(**taken));
        unread.erase(0, unread.size() - rest.size());
        co_return std::move(value);
      }
      if (auto filled = co_await fill(deadline); !filled) co_return filled.error();
    }
  }
  Task<Status> write(std::string_view bytes, Deadline deadline) const;

  // Sends `last_words` and closes, in a way that lets them arrive.
  Task<> finish(std::string last_words, Duration patience = 30s);

  // Puts a layer on the stream, and gives it.
  template <class T, class... Arguments>
  T& add_layer(Arguments&&... arguments) {
    stream = std::make_unique<T>(std::move(stream), std::forward<Arguments>(arguments)...);
    return static_cast<T&>(*stream);
  }

  StreamPtr stream;
  std::string unread;  // received but not yet used; whoever takes the stream takes these too
  bool ended = false;  // the other side closed or reset the connection
};

// Reads OKAY, or a FAIL and its text.
Task<Status> read_status(BufferedStream& peer, Deadline deadline);

}  // namespace adbproxy
