#include "proxy/host/server.h"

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

Server::Server(const Core& core, Policy policy, Web web)
    : consoles(core), core_(core), policy_(std::move(policy)), web_(std::move(web)), links_(core) {
  core.fleet.on_eviction([this](const Eviction& eviction) {
    links_.evict(eviction);
    for (const auto& [client, fd] : key_holders_) {
      if (eviction.hits(*client, {})) shutdown(fd, SHUT_RDWR);
    }
  });
}

Result<std::vector<Address>> Server::listen(const std::vector<SocketSpec>& specs,
                                            Listener::OnAccept accept) {
  auto plain = [this](Socket socket, const Ip& peer) {
    welcome(BufferedSocket(std::move(socket)), {peer});
  };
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
    auto listener = Listener::open(address, accept ? accept : plain, v4_has_own);
    if (!listener) {
      return error("cannot listen on {}: {}{}", address.text(), listener.error().text,
                   hint_for(address));
    }
    bound.push_back((*listener)->address());
    listeners_.push_back(std::move(*listener));
  }
  return bound;
}

void Server::stop() {
  listeners_.clear();
  links_.evict({[](const Client&, std::string_view) { return true; }, "shutting down"});
}

void Server::welcome(BufferedSocket peer, Client client) {
  Ip from = std::exchange(client.address, client.address.client());
  auto admission = client.key.empty() ? core_.gate.admit(from) : core_.gate.admit_for(from);
  if (!admission)
    return core_.gate.turn_away(std::move(peer), from, admission.error(), web_.monitor);
  tasks_.add(converse(std::move(peer), from, std::move(client), std::move(*admission)));
}

std::string Server::abilities() const {
  std::string list(kLinkVersion);
  if (core_.fleet.keeps_list()) append_item(list, ",", kOwnListAbility);
  if (core_.leases != nullptr) append_item(list, ",", kLeaseAbility);
  auto has_cache = [](const Upstream& upstream) { return upstream.can(kCacheAbility); };
  if (core_.cache != nullptr || std::ranges::any_of(core_.fleet.upstreams(), has_cache))
    append_item(list, ",", kCacheAbility);
  const Quota& connections = core_.gate.connections();
  if (connections.used() > connections.total() / 2) append_item(list, ",", kCrowded);
  return list;
}

}  // namespace adbproxy
