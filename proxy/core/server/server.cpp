#include "proxy/core/server/server.h"

#include <algorithm>
#include <cerrno>
#include <functional>
#include <string_view>

namespace adbproxy {
namespace {

std::string_view hint_for(const Address& refused) {
  if (try_bind(refused) != EADDRINUSE) return {};
  if (refused.port() == 5037)
    return "; if a local adb server has it, stop that with `adb kill-server`, which does not stop "
           "another adbproxy";
  return refused.port() == 5038 ? "; if the adbproxy service has it, put your options in "
                                  "/etc/default/adbproxy, or choose another port with -l"
                                : "";
}

}  // namespace

Result<std::vector<Address>> Server::listen(const std::vector<SocketSpec>& specs,
                                            Listener::OnAccept accept) {
  if (!accept) accept = std::bind_front(&Server::accept, this);
  std::vector<Address> addresses;
  for (const SocketSpec& spec : specs) {
    auto found = resolve(spec);
    if (!found) return found.error();
    addresses.push_back(found->front());
  }
  std::vector<Address> bound;
  for (const Address& address : addresses) {
    bool v4_has_own = std::ranges::any_of(addresses, [&](const Address& other) {
      return other.ip().is_v4() && other.port() == address.port();
    });
    auto listener = Listener::open(address, accept, v4_has_own);
    if (!listener) {
      return error("cannot listen on {}: {}{}", address.text(), listener.error().text,
                   hint_for(address));
    }
    bound.push_back((*listener)->address());
    listeners_.push_back(std::move(*listener));
  }
  return bound;
}

void Server::accept(Socket socket, const Ip& peer) {
  welcome(BufferedStream(std::move(socket)), {peer});
}

void Server::welcome(BufferedStream connection, Client caller) {
  core_.relays.close_answered();
  Ip peer = caller.address;
  bool is_on_link = connection.stream->socket() == nullptr;
  auto admission = is_on_link           ? core_.gate.admit_on_link(caller)
                   : caller.key.empty() ? core_.gate.admit(peer)
                                        : core_.gate.admit_for(caller);
  if (admission)
    return tasks_.add(Conversation::run(core_, make_router_, extension_, std::move(connection),
                                        std::move(caller), std::move(*admission)));
  core_.gate.turn_away(std::move(connection), peer, admission.error(),
                       extension_ != nullptr ? extension_->reword_refusal() : nullptr);
}

}  // namespace adbproxy
