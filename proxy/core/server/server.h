// The ports of -l, where we speak as an adb server.
#pragma once

#include <memory>
#include <utility>
#include <vector>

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
#include "proxy/core/server/conversation.h"
#include "proxy/core/server/core.h"

namespace adbproxy {

class Server {
 public:
  Server(Core& core, MakeRouter make_router, Extension* extension = nullptr)
      : core_(core), make_router_(std::move(make_router)), extension_(extension) {}

  // Gives the addresses, with their ports filled in. Without `accept`, accept() takes their
  // connections.
  Result<std::vector<Address>> listen(const std::vector<SocketSpec>& specs,
                                      Listener::OnAccept accept = {});
  // Conversations and streams go on.
  void stop_listening() { listeners_.clear(); }

  void accept(Socket socket, const Ip& peer);
  // For a connection or stream that has come by any way. A caller with a key has proved it.
  void welcome(BufferedStream connection, Client caller);

 private:
  Core& core_;
  MakeRouter make_router_;
  Extension* extension_;
  std::vector<std::unique_ptr<Listener>> listeners_;
  TaskSet tasks_;
};

}  // namespace adbproxy
