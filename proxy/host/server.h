// The -l ports, where we speak as an adb server.
#pragma once

#include "proxy/host/links.h"

namespace adbproxy {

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
  Server(const Core& core, Policy policy, Web web)
      : core_(core), policy_(std::move(policy)), web_(std::move(web)), links_(core) {}

  // Gives the addresses, with their ports filled in.
  Result<std::vector<Address>> listen(const std::vector<Address>& addresses);
  // For a connection that the TLS door has let in.
  void welcome(BufferedSocket peer, const Client& client);
  // Ends the links and conversations of key holders.
  void evict(const Eviction& eviction);
  // Open streams go on.
  void stop();

 private:
  friend class Conversation;
  void accept(Socket socket, const Ip& peer);

  std::string abilities() const;

  Core core_;
  Policy policy_;
  Web web_;
  Links links_;
  bool told_of_emulators_ = false;
  std::vector<std::unique_ptr<Listener>> listeners_;
  std::map<int, const Client*> key_holders_;  // in conversation, by descriptor
  TaskSet tasks_;
};

}  // namespace adbproxy
