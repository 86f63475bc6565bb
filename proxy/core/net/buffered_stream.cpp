#include "proxy/core/net/buffered_stream.h"

#include <algorithm>
#include <array>
#include <tuple>

#include "protocol/frame.h"

namespace adbproxy {

// Waits until the stream is ready, or its deadline has really passed.
static Task<bool> wait_through_delays(Stream& stream, int events, Deadline deadline) {
  for (;; deadline = after(1s)) {
    bool is_ready = co_await stream.wait(events, deadline);
    if (is_ready || !stream.is_delayed()) co_return is_ready;
  }
}

Io BufferedStream::read_now(size_t most) {
  static std::array<char, 256 << 10> buffer;
  if (stream->plain() == nullptr) most += Stream::kSlack;
  Io io = stream->receive({buffer.data(), std::min(buffer.size(), most)});
  unread.append(buffer.data(), io.size);
  ended = io.ended();
  return io;
}

Task<Status> BufferedStream::fill(Deadline deadline) {
  for (;;) {
    // Waiting first saves a read that would mostly find nothing, and gives others their turn.
    while (!co_await stream->wait(kReadable, deadline)) {
      if (!stream->is_delayed()) co_return error("timed out");
      deadline = after(1s);
    }
    Io io = read_now();
    if (ended) co_return io.is_cut() ? stream->cause_of(io) : connection_closed();
    if (io.size > 0) co_return Status{};
  }
}

Task<Status> BufferedStream::fill(Patience patience) {
  for (Deadline deadline = after(patience.least);;) {
    auto filled = co_await fill(deadline);
    if (filled || ended || !patience.extend(deadline)) co_return filled;
  }
}

Task<Result<std::string>> BufferedStream::read(size_t size, Deadline deadline) {
  while (unread.size() < size) {
    if (auto filled = co_await fill(deadline); !filled) co_return filled.error();
  }
  std::string bytes = unread.substr(0, size);
  unread.erase(0, size);
  co_return bytes;
}

Task<Result<std::string>> BufferedStream::read_frame(Deadline deadline) {
  return read_one<std::string>(take_frame, deadline);
}

Task<Status> BufferedStream::write(std::string_view bytes, Deadline deadline) const {
  while (!bytes.empty()) {
    Io io = stream->send(bytes);
    if (io.failed()) co_return stream->cause_of(io);
    bytes.remove_prefix(io.size);
    if (bytes.empty()) break;
    bool writable = co_await wait_through_delays(*stream, kWritable, deadline);
    if (!writable) co_return error("timed out");
  }
  co_return Status{};
}

// Closing with unread input resets the connection, and the kernel then drops what it has not sent.
// So discard input until the other side closes too, or has all our bytes and has either had a
// second with them or just keeps sending.
Task<> BufferedStream::finish(std::string last_words, Duration patience) {
  constexpr size_t kFlood = 256 << 10;
  Deadline deadline = after(patience);
  auto written = co_await write(last_words, deadline);
  Socket* socket = stream->socket();
  if (written) stream->send_eof();
  while (written && socket != nullptr && !ended && !passed(deadline)) {
    Deadline check = after(1s);
    for (size_t discarded = 0; !ended && !passed(check) && discarded < kFlood;) {
      std::ignore = co_await fill(check);
      discarded += std::exchange(unread, {}).size();
    }
    if (ended || !(stream->has_backlog() || socket->has_unsent_bytes())) break;
  }
  if (stream->has_backlog()) co_await wait_through_delays(*stream, kWritable, deadline);
  stream.reset();
}

Task<Status> read_status(BufferedStream& peer, Deadline deadline) {
  while (peer.unread.size() < 4) {
    if (auto filled = co_await peer.fill(deadline); !filled) co_return filled;
  }
  std::string word = peer.unread.substr(0, 4);
  peer.unread.erase(0, 4);
  if (word == "OKAY") co_return Status{};
  if (word != "FAIL")
    co_return error("it answers '{}', which is not adb", word).as(Error::Kind::wrong_peer);
  auto reason = co_await peer.read_frame(deadline);
  co_return reason ? parse_failure(*reason) : reason.error();
}

}  // namespace adbproxy
