// One end of a stream of bytes: a socket, a link's stream, or a layer on one of those.
#pragma once

#include <memory>
#include <span>
#include <string_view>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/byte_queue.h"

namespace adbproxy {

class Socket;
class Stream;
using StreamPtr = std::unique_ptr<Stream>;

constexpr int kReadable = UV_READABLE;
constexpr int kWritable = UV_WRITABLE;

// Whoever is told of a stream. It may destroy itself and the stream in either call.
class Watcher {
 public:
  // A failure is reported as the events that were asked for.
  virtual void ready(Stream& stream, int events) = 0;
  // It broke while no events were asked for. Bytes may still wait to be read.
  virtual void failed(Stream& /*stream*/, Io /*failure*/) {}

 protected:
  ~Watcher() = default;
};

// No call blocks. Destroying it closes it in good order. It has one watcher or one wait at a time.
class Stream {
 public:
  class Wait;
  // TLS yields whole records, so a buffer must be longer than this unless the stream is plain().
  static constexpr size_t kSlack = 17 << 10;

  virtual ~Stream() = default;

  virtual Io receive(std::span<char> buffer) = 0;
  virtual Io send(std::string_view bytes) = 0;
  // As two sends, but in one system call where that can be.
  virtual Io send_both(std::string_view bytes, std::string_view more);
  // As send(), but the bytes may wait a moment to share a packet with whatever follows them.
  virtual Io send_corked(std::string_view bytes) { return send(bytes); }
  // Closes our direction only.
  virtual void send_eof() = 0;
  // Ends both directions so that neither end takes the stream for whole, our own watcher included.
  // True if last words tell the other end, which then need a gentle close to arrive.
  virtual bool cut_off(const Error& cause) = 0;
  // Why a read or a write failed.
  virtual Error cause_of(Io failure) const { return system_error(failure.error); }

  // Reports `events` to `watcher` for as long as they hold. Null stops the reports.
  virtual void watch(Watcher* watcher, int events) = 0;
  // Awaits true once one of `events` holds, or false at the deadline.
  Wait wait(int events, Deadline deadline);

  // Whether the other end has closed or half-closed, whatever still waits to be read.
  virtual bool hung_up() const = 0;
  // Whether bytes that send() has taken are still with us. They go out by themselves, and the
  // stream is not writable until then.
  virtual bool has_backlog() const { return false; }
  // Whether the network keeps it waiting, which is no fault of the other end. That has a deadline
  // of its own.
  virtual bool is_delayed() const { return false; }

  // The socket at its bottom. A link's stream has none.
  virtual Socket* socket() { return nullptr; }
  // The same, if nothing stands between, so that it can be spliced.
  virtual Socket* plain() { return nullptr; }
};

// It takes the stream's watch for as long as it lives.
class Stream::Wait final : public TimedWait, Watcher {
 public:
  Wait(Stream& stream, int events, Deadline deadline);
  ~Wait() { stream_.watch(nullptr, 0); }

  bool await_ready() const { return passed(deadline_); }

 private:
  void ready(Stream& stream, int events) override;

  Stream& stream_;
};

// Sends `bytes` and `more` after what is in `queue`, and queues what the stream does not take.
Io send_or_queue(Stream& stream, ByteQueue& queue, std::string_view bytes,
                 std::string_view more = {});
// Sends as much of `queue` as the stream takes.
Io send_queued(Stream& stream, ByteQueue& queue);

}  // namespace adbproxy
