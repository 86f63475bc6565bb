// One connection to the upstream, while it is still a conversation.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/request.h"
#include "proxy/net/buffered_socket.h"

namespace adbproxy {

constexpr Duration kServerTime = 10s;  // for the server to answer by itself
constexpr Duration kDeviceTime = 30s;  // for a device, unless a client waits longer

// A FAIL becomes an Error that is_answer(). Every other Error names the upstream and the cause.
class UpstreamConnection {
 public:
  // A stock server must get one request at a time. Another adbproxy takes them `pipelined`.
  UpstreamConnection(BufferedSocket peer, const std::string& upstream_name, bool pipelined)
      : peer_(std::move(peer)), name_(&upstream_name), pipelined_(pipelined) {}

  // Puts a step before the next request: one that is answered by OKAY, and lets another follow.
  void first(std::string request);
  void first_pick(const Selector& selector);
  // Sends such a step now, and leaves its reply to the next request. That fails unless the reply
  // has the `id`, if one is given.
  Task<Status> begin_pick(std::string_view request, std::optional<uint64_t> id);

  // Sends `request`, and waits until its reply begins. The reply stays unread.
  Task<Status> send(std::string_view request, Patience patience = kServerTime);
  // Sends `request`, and reads its OKAY.
  Task<Status> ask(std::string_view request, Patience patience = kServerTime);
  // Sends `request`, and reads its OKAY and the text after that.
  Task<Result<std::string>> query(std::string_view request, Duration patience = kServerTime);

  Task<Status> read_status(Deadline deadline);
  Task<Result<std::string>> read_text(Deadline deadline);
  Task<Result<uint64_t>> read_transport_id();
  Task<Status> write_frame(std::string_view text);

  BufferedSocket& peer() { return peer_; }

 private:
  struct Step {
    std::string request;  // empty once it was sent
    bool gives_id;
    std::optional<uint64_t> promised_id{};
  };
  Task<Status> write(std::string bytes);
  Task<Status> finish_step(const Step& step);
  Error trouble(const Error& cause) const;

  BufferedSocket peer_;
  const std::string* name_;
  bool pipelined_;
  std::vector<Step> steps_;
};

// For a device's answer to the client on `socket`, which must outlive the wait.
Patience while_connected(const Socket& socket);

Error unreachable(std::string_view upstream_name, const Error& cause);

}  // namespace adbproxy
