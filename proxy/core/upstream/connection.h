// One connection to the upstream, while it carries requests and not yet a stream.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/stream.h"

namespace adbproxy {

class Upstream;

constexpr Duration kServerTime = 10s;  // for the server to answer by itself
constexpr Duration kDeviceTime = 30s;  // for a device, unless a client waits longer

// A FAIL becomes an Error that is_answer(). Every other Error names the upstream and the cause.
class UpstreamConnection {
 public:
  // An adb server drops a request that comes before it has answered the last.
  enum class Pace { one_at_a_time, batched };
  UpstreamConnection(BufferedStream peer, const Upstream& upstream, Pace pace)
      : peer_(std::move(peer)), upstream_(&upstream), pace_(pace) {}

  // Puts a step before the next request: one that is answered by OKAY, and lets another follow. If
  // the OKAY comes with a transport id, that must be `id`.
  void add_step(std::string request, std::optional<uint64_t> id = {});
  // The same for the first step, which goes out now. The next send() reads its answer.
  Task<Status> begin_step(std::string_view request, std::optional<uint64_t> id);
  // Each wait for a reply lasts at least this long from now on.
  void allow(Duration time) { least_time_ = time; }

  // Takes the steps now, unless they are batched with the request.
  Task<Status> prepare();
  // Sends `request`, and waits until its reply begins. The reply stays unread.
  Task<Status> send(std::string_view request, Patience patience = kServerTime,
                    std::string_view first_bytes = {});
  // After send() has failed. A request has not run if it was never written, or a step was refused.
  bool may_have_run() const { return may_have_run_; }
  // Sends `request`, and reads its OKAY.
  Task<Status> ask(std::string_view request, Patience patience = kServerTime);
  // Sends `request`, and reads its OKAY and the text after that.
  Task<Result<std::string>> query(std::string_view request, Duration patience = kServerTime);

  Task<Status> read_status(Deadline deadline);
  Task<Result<std::string>> read_text(Deadline deadline);
  Task<Result<uint64_t>> read_transport_id();

  BufferedStream& peer() { return peer_; }
  // For a stream that follows the conversation.
  BufferedStream take_stream();

 private:
  struct Preamble {
    std::string request;
    std::optional<uint64_t> id;
  };
  Task<Status> write(std::string bytes);
  Task<Status> finish_step(std::optional<uint64_t> id);
  void acknowledge_now() const;
  Deadline at_least(Deadline deadline) const { return std::max(deadline, after(least_time_)); }

  BufferedStream peer_;
  const Upstream* upstream_;
  Pace pace_;
  std::optional<Preamble> begun_;
  std::vector<Preamble> steps_;
  Duration least_time_ = 0s;
  bool may_have_run_ = false;
};

// For a device's answer to the client on `stream`, which must outlive the wait.
Patience while_connected(const Stream& stream);

}  // namespace adbproxy
