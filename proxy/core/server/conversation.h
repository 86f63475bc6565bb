// One client's connection, from its first byte until it is answered or becomes a stream.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/server/router.h"
#include "proxy/core/server/server.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/link/requests.h"
#include "proxy/lab/parts.h"

namespace adbproxy {

class Conversation {
 public:
  Conversation(Server& server, BufferedStream connection, const Ip& peer, Client& who,
               Admission admission);

  Task<> run();

 private:
  // Each step either fails, which the client is told, or says whether another request follows.
  enum class Then { next_request, done };
  using Step = Task<Result<Then>>;

  Step next_request();
  Step dispatch(const std::string& text, const Request& request);
  Step pass_on(const std::string& text, const Request& request);
  Step give(const std::string& text, const Request& request, Router::Answer answer);
  Step manage(const std::string& text, const Request& request);
  Step spare_devices(std::string_view command);
  bool is_on_link() const;  // it is a link's stream, and not a socket
  bool is_admin() const;
  Status may_manage(std::string_view command) const;
  bool is_beside_server() const;
  Step ignore_emulator();
  Step serve_http();
  Step pick(const std::string& text, const Request& request);
  Task<Result<DevicePtr>> device_for(const Request& request);
  Step service(const std::string& text, const Request& request);
  Step console(DevicePtr device);
  Step forward(const Request& request);
  Step reverse(const Request& request);
  Step kill();
  Step reply(std::string bytes);
  Step finish(std::string last_words);
  Step refuse(Refusal kind, Error reason);

  // What only another adbproxy asks. These are in link_requests.cpp.
  Step watch(DevicePtr device);
  Step link(const Request& request);
  Result<Then> put_off(LinkRequest::Verb verb) const;
  static Result<Then> taken(const Status& status);
  Step probe(std::string path);
  Step act_for(std::string token, bool must_hold);
  Task<Status> join(LinkRequest request);
  Status carry_link(const LinkRequest& request);
  Step leases(LinkRequest::Verb verb, std::string link);

  Server& server_;  // ours, and not the adb server
  const Core& core_ = server_.core_;
  BufferedStream client_;  // the connection
  Ip peer_;                // where it comes from
  Admission admission_;
  Client& who_;  // whom it acts for
  std::unique_ptr<Router> router_ = server_.routing_.make_router(core_.fleet, who_);
  bool first_request_ = true;
  Deadline earliest_failure_{};
  OwnerPtr link_;  // the other proxy, once it has named itself
  bool must_hold_ = false;
};

}  // namespace adbproxy
