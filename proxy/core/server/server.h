// The ports of -l and --listen-tls, where we speak as an adb server.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include <string_view>
#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/server/router.h"
#include "proxy/lab/common/http.h"
#include "proxy/lab/console/consoles.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/host/link_owners.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/link_table.h"
#include "proxy/lab/parts.h"
#include "proxy/lab/tls/keyring.h"
#include "proxy/lab/tls/tls.h"

namespace adbproxy {

// Who may do what affects everyone.
struct Policy {
  std::vector<Network> admins;
  bool lock = false;  // connecting and dropping single devices needs an admin too
};

class Server {
 public:
  struct Web {
    std::function<Task<HttpResponse>(const HttpRequest&, const Ip& peer, bool is_admin)> respond;
    Gate::Monitor monitor;
  };

  // `web` answers the HTTP requests that arrive on the same ports.
  Server(const Core& core, Policy policy, Web web);

  // Gives the addresses, with their ports filled in. Without `accept` they are plain ports.
  Result<std::vector<Address>> listen(const std::vector<SocketSpec>& specs,
                                      Listener::OnAccept accept = {});
  // An `accept` that lets in the keys of `keyring`, with at `most` so many handshakes under way.
  Listener::OnAccept tls_port(Keyring& keyring, TlsContext::Pointer context, size_t most);
  // Serves a connection to a plain port.
  void accept(Socket socket, const Ip& peer);
  // Serves the streams that `client` opens on a link.
  Link::OnStream welcome_streams(Client client);
  // What other proxies' streams are cut with when we stop.
  const Error& restart() const { return links_.restart(); }
  // Open streams and reverses go on.
  void stop();

  Consoles consoles;

 private:
  friend class Conversation;
  class TlsPort;
  // Chosen once, at the start.
  struct Routing {
    std::unique_ptr<Router> (*make_router)(Fleet&, const Client&);
    std::string_view ability;  // by which other proxies know of it
  };

  // For a new connection, also one that the TLS port has let in.
  void welcome(BufferedStream peer, Client client);
  Task<> converse(BufferedStream connection, Ip peer, Client who, Admission admission);
  // The owner of rules that is just a client's address.
  OwnerPtr address_owner(const Ip& client);
  std::string abilities() const;

  const Core& core_;
  Policy policy_;
  Web web_;
  Routing routing_;
  LinkOwners owners_;
  LinkTable links_;
  bool is_stopping_ = false;
  Event stopping_;
  bool told_of_emulators_ = false;
  std::vector<std::unique_ptr<Listener>> listeners_;
  std::map<const Client*, Stream*> key_holders_;  // in conversation
  TaskSet tasks_;
};

}  // namespace adbproxy
