// The sockets that forwards listen on. Clients that forward the same port share its listener.
#pragma once

#include <map>

#include "proxy/net/listener.h"

namespace adbproxy {

struct PortRange {
  uint16_t first = 1;
  uint16_t last = 0;
  bool contains(uint16_t port) const { return port >= first && port <= last; }
};

class ForwardPorts {
 public:
  struct Arrival {
    Ip peer;
    std::string source;
    Ip host;  // where it arrived
  };

  // Keeps a forward's sockets open.
  struct Binding {
    std::string source;  // as adb would list it
    std::vector<std::shared_ptr<Listener>> listeners;

    bool covers(const Arrival& arrival) const;
  };

  using OnAccept = std::function<void(const Arrival&, Socket)>;

  ForwardPorts(PortRange reserved, OnAccept on_accept)
      : reserved_(reserved), on_accept_(std::move(on_accept)) {}

  // Listens on the address that the client dialled, and on both loopbacks for a loopback client.
  Result<Binding> bind(const std::string& source, const Ip& client, const Ip& dialled);

 private:
  Result<Binding> bind_port(const SocketSpec& spec, const Ip& client, const Ip& dialled);
  Result<Binding> bind_port_on(const std::vector<Ip>& hosts, uint16_t port);
  Result<Binding> bind_unix_socket(const SocketSpec& spec, const std::string& source,
                                   const Ip& client);

  PortRange reserved_;
  OnAccept on_accept_;
  std::map<std::string, std::weak_ptr<Listener>> open_;
};

}  // namespace adbproxy
