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
#include "proxy/core/gate/budget.h"
#include "proxy/core/net/byte_queue.h"

namespace adbproxy {

// What each end of a new stream may send before it has any credit.
constexpr size_t kFirstWindow = 64 << 10;

// The streams of one job share its windows and its turns. It is the id of their device.
using JobId = uint64_t;
constexpr JobId kNoJob = 0;  // the proxies' own conversations

// One stream, as one end knows it. Only its Multiplexer changes it.
class MuxStream {
 public:
  // What the other end has said. Each state but the first stands behind the unread bytes.
  enum class Peer : uint8_t { open, half_closed, ended, cut };

  explicit MuxStream(uint32_t id) : id_(id) {}

  uint32_t id() const { return id_; }
  JobId job() const { return job_; }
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
  JobId job_ = kNoJob;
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

  // Every window counts against `budget` in full, since credit cannot be taken back.
  Multiplexer(Role role, ByteQueue& outbox, Budget& budget)
      : role_(role), outbox_(outbox), budget_(budget) {}
  Multiplexer(const Multiplexer&) = delete;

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
  void assign(MuxStream& stream, JobId job);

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
  MuxStream& add(uint32_t id);
  void take_body(std::string_view bytes);
  void mark_cut(MuxStream& stream, const Error& cause);
  void mark_all_cut(const Error& cause);
  void grant(MuxStream& stream);
  void give_head_start(MuxStream& stream);
  bool widen(MuxStream& stream, uint32_t window, size_t most_for_job);
  size_t growth_of(JobId job) const;
  void resize_window(MuxStream& stream, uint32_t window);

  Role role_;
  ByteQueue& outbox_;
  Budget& budget_;
  Budget::Charge first_windows_{budget_, Budget::For::need};
  Budget::Charge growth_{budget_, Budget::For::speed};  // of all windows, beyond their first size
  std::unordered_map<JobId, size_t> growth_by_job_;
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
