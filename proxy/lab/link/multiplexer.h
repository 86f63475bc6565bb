// The upper half of a link: many streams in one pipe, each with its own credit and its own
// end. adbproxy-protocols(7) gives the wire form.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <unordered_map>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/net/byte_queue.h"

namespace adbproxy {

// What each end of a new stream may send before it has any credit.
constexpr size_t kFirstWindow = 64 << 10;

// One stream, as one end knows it. Only its Multiplexer changes it.
class MuxStream {
 public:
  // What the other end has said. Each state but the first stands behind the unread bytes.
  enum class Peer : uint8_t { open, half_closed, ended, cut };

  explicit MuxStream(uint32_t id) : id_(id) {}

  uint32_t id() const { return id_; }
  Peer peer() const { return peer_; }
  // Whether the other end takes no more.
  bool is_over() const { return peer_ >= Peer::ended; }
  const Error& cause() const { return *cause_; }  // if it is cut
  size_t unread() const { return inbox_.size(); }
  size_t credit() const { return credit_; }

 private:
  friend class Multiplexer;

  ByteQueue inbox_;
  std::unique_ptr<Error> cause_;
  uint32_t id_;
  uint32_t credit_ = kFirstWindow;   // what we may still send
  uint32_t granted_ = kFirstWindow;  // what the other end may
  uint32_t window_ = kFirstWindow;   // the most that this and the unread bytes add up to
  Peer peer_ = Peer::open;
  bool peer_is_starved_ = false;
  bool has_sent_eof_ = false;
};

// It has no I/O and no clock. Its frames go to `outbox`.
class Multiplexer {
 public:
  // Only one end opens streams.
  enum class Role { opens, accepts };

  // `all_windows` is shared by all links of a process, and bounds what their windows may grow by.
  Multiplexer(Role role, ByteQueue& outbox, size_t& all_windows)
      : role_(role), outbox_(outbox), all_windows_(all_windows) {}
  Multiplexer(const Multiplexer&) = delete;
  ~Multiplexer() { all_windows_ -= windows_; }

  // Takes what the other end has sent. After a failure, only end_all() makes sense.
  Status take(std::string_view bytes);
  // The streams that are new or have changed since the last call, in order and perhaps repeated.
  std::vector<uint32_t> take_news() { return std::exchange(news_, {}); }
  // Set once either end has ended the link, which cuts every stream.
  const std::optional<Error>& ended() const { return ended_; }
  void end_all(const Error& cause);

  // A stream lasts until close(). find() gives null for any other.
  MuxStream& open();
  MuxStream* find(uint32_t id);
  size_t stream_count() const { return streams_.size(); }

  // Gives how many it took, which its credit decides. The stream must not be over.
  size_t send(MuxStream& stream, std::string_view bytes);
  size_t receive(MuxStream& stream, std::span<char> buffer);
  void send_eof(MuxStream& stream);
  // Drops what is unread, and tells the other end.
  void cut_off(MuxStream& stream, const Error& cause);
  // Tells the other end that it is whole, unless it is over, and forgets it.
  void close(MuxStream& stream);

 private:
  enum class Frame : char {
    open = 'O',
    data = 'D',
    credit = 'C',
    starved = 'S',
    half_close = 'H',
    end = 'E',
    cut = 'X'
  };

  void write(Frame kind, uint32_t id, uint32_t number = 0);
  void write_cut(uint32_t id, const Error& cause);
  Status take_head();
  Status take_frame_for(MuxStream& stream, uint32_t number);
  void take_body(std::string_view bytes);
  void mark_cut(MuxStream& stream, const Error& cause);
  void mark_all_cut(const Error& cause);
  void grant(MuxStream& stream);
  void give_head_start(MuxStream& stream);
  void resize_window(MuxStream& stream, uint32_t window);

  Role role_;
  ByteQueue& outbox_;
  size_t& all_windows_;
  size_t windows_ = 0;  // our share of those
  std::unordered_map<uint32_t, MuxStream> streams_;
  uint32_t last_id_ = 0;
  std::vector<uint32_t> news_;
  std::optional<Error> ended_;

  // The frame that is coming in.
  std::string head_;
  Frame kind_{};
  uint32_t id_ = 0;
  size_t body_left_ = 0;
  std::string cause_;
};

}  // namespace adbproxy
