// What the lab adds to the ports where we speak as an adb server: HTTP, links, and the services
// that need a layer.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/gate/quota.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/server/conversation.h"
#include "proxy/core/server/core.h"
#include "proxy/core/server/router.h"
#include "proxy/core/server/server.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/common/http.h"
#include "proxy/lab/common/http_stream.h"
#include "proxy/lab/console/consoles.h"
#include "proxy/lab/host/link_owners.h"
#include "proxy/lab/host/phone_aliases.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/link_table.h"
#include "proxy/lab/link/requests.h"
#include "proxy/lab/parts.h"

namespace adbproxy {

class LabServer final : Extension {
 public:
  struct Web {
    std::function<Task<HttpResponse>(const HttpRequest&, const Ip& peer, bool is_admin)> respond;
    HttpMonitor monitor;
  };

  // So many lease streams, and as many links, do not count as connections.
  LabServer(Core& core, const Parts& parts, Consoles& consoles, Web web, size_t max_jobs);

  Server& server() { return server_; }
  // Serves the streams that `client` opens on a link.
  Link::OnStream welcome_streams(Client client);
  // What other proxies' streams are cut with when we stop.
  const Error& restart() const { return links_.restart(); }
  // Open streams and reverses go on.
  void stop();

 private:
  std::unique_ptr<Router> make_router(const Conversation& conversation);
  bool is_plain(const Conversation& conversation) const;
  bool may_use(const Conversation& conversation) const;
  std::optional<Step> take_connection(Conversation& conversation) override;
  std::optional<Step> take_request(Conversation& conversation, const std::string& text,
                                   const Request& request) override;
  Gate::Reword reword_refusal() const override { return refusal_in_http(web_.monitor); }
  Step serve_http(Conversation& conversation) const;
  Step service(Conversation& conversation, const std::string& text, const Request& request);
  Step console(Conversation& conversation, DevicePtr device);

  // What only another adbproxy asks. These are in link_requests.cpp.
  Step watch(Conversation& conversation, DevicePtr device);
  Step link_request(Conversation& conversation, const Request& request);
  Step probe(Conversation& conversation, std::string path) const;
  Step act_for(Conversation& conversation, std::string token, bool must_hold);
  Task<Status> join(Conversation& conversation, LinkRequest request);
  Status carry_link(Conversation& conversation, const LinkRequest& request);
  Step leases(Conversation& conversation, LinkRequest::Verb verb, std::string link);

  const Parts& parts_;
  Consoles& consoles_;
  Web web_;
  PhoneAliases aliases_{parts_.fleet};
  // Neither takes any of the adb server's files, and thousands of jobs may wait.
  Quota lease_streams_;
  Quota link_connections_;
  LinkOwners owners_;
  LinkTable links_;
  bool is_stopping_ = false;
  Event stopping_;
  Server server_;
};

// Whether it is a link's stream, and not a socket.
inline bool is_on_link(const Conversation& conversation) {
  return conversation.client.stream->socket() == nullptr;
}

}  // namespace adbproxy
