// One link to another adbproxy: its streams, and the connection that carries them now.
// LinkCaller and LinkTable bring it its connections.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/gate/budget.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/stream.h"
#include "proxy/lab/link/multiplexer.h"
#include "proxy/lab/link/resumable_pipe.h"
#include "proxy/lab/link/turns.h"

namespace adbproxy {

// How long a link waits for progress: a minute, the time to notice and the time to dial again.
constexpr Duration kLinkPatience = 75s;

constexpr std::string_view kMtuHint = "the path may drop large packets, so check its MTU";

// Its streams keep it alive. Nothing is called back from inside a call to it or to a stream.
class Link final : public std::enable_shared_from_this<Link>, Watcher {
 public:
  enum class State {
    connected,
    silent,        // its connection may be dead, or may yet speak
    disconnected,  // also before the first connection
    ended,
  };
  using OnStream = std::function<void(StreamPtr)>;

  // With `on_stream` the other end opens the streams, and without it we do.
  explicit Link(OnStream on_stream = {}, Budget& budget = memory_budget());
  Link(const Link&) = delete;

  StreamPtr open();
  size_t stream_count() const { return mux_.stream_count(); }
  // Makes a link's stream end a moment after a connection has closed that was not replaced, and
  // keeps its deadlines from moving. Where it was accepted only an orderly close does that, as a
  // killed opener leaves: a reset may be the network's. Any other stream stays as it is.
  static void tie_to_connection(Stream& stream);
  // From now on a link's stream shares that job's windows and turns. Any other stays as it is.
  static void assign(Stream& stream, JobId job);

  // For a first connection, on which our first streams go along with the greeting.
  std::string take_output();
  // Stops using the connection, and gives it. received() then stands still.
  StreamPtr detach();
  uint64_t received() const { return pipe_.received(); }
  // Between detach() and the next attach(). A failure ends the link.
  Status resume(uint64_t peer_received);
  void attach(BufferedStream connection);
  void ping();
  // A second has passed. Only a simulation needs to call it.
  void tick();
  // Cuts every stream, and tells the other end if it can.
  void end(const Error& cause);

  State state() const;
  // Why it has ended or, once that has lasted a moment, why it is not connected.
  std::optional<Error> trouble() const;
  // Set while the other end answers and yet nothing gets through.
  std::optional<Error> stall() const;
  // From whoever has failed to bring it a connection.
  void note_failure(const Error& cause);
  // Hears when any of those changes, and of each failure.
  Event changed;

 private:
  class LinkStream;

  void ready(Stream& connection, int events) override;
  void take(std::string_view bytes);
  void lose_connection(const Error& cause);
  void miss_connection();
  void note_heard();
  void check_progress();
  bool is_delayed() const;
  size_t replay_room() const;
  bool has_room() const;
  size_t room_for(JobId job, size_t size) const;
  void wake() {
    if (!turn_.running()) turn_.start(after(0ms));
  }
  void take_turn();
  void serve(uint32_t id);
  // What is unsent now waits a moment, or until anything is added to it.
  void cork();
  void uncork();
  bool is_corked() const;
  void flush();

  Budget& budget_;
  Budget::Charge replay_{budget_, Budget::For::speed};
  ResumablePipe pipe_;
  Multiplexer mux_;
  OnStream on_stream_;
  StreamPtr connection_;
  std::unordered_map<uint32_t, LinkStream*> streams_;
  std::vector<uint32_t> ready_;  // streams whose watchers may have to be told
  Turns turns_;                  // of those that want room
  size_t portion_;               // what the connection should be given next, at most
  size_t corked_ = 0;

  Error failure_{"no answer"};  // of the last connection or attempt
  bool is_missing_ = false;     // its connection has been gone for a moment
  bool is_suspect_ = false;     // its connection has brought no progress
  bool was_closed_ = false;     // in good order
  bool has_taken_ = false;      // any of a record, since the last tick
  uint64_t acknowledged_ = 0;   // at the last progress
  // In ticks, which do not count the time for which we ourselves were stopped.
  int unheard_ = 0;
  int stalled_ = 0;    // without progress, which a new connection alone is not
  int fruitless_ = 0;  // those of them in which the other end answered all the same
  int unspoken_ = 0;
  int catching_up_ = 0;
  Deadline tick_due_{};
  Timer tick_{[this] { tick(); }};
  Timer grace_{[this] { miss_connection(); }};
  Timer backlog_{[this] { take_turn(); }};
  Timer cork_{[this] { take_turn(); }};
  Timer turn_{[this] { take_turn(); }};
};
using LinkPtr = std::shared_ptr<Link>;

}  // namespace adbproxy
