#include "proxy/core/server/server.h"

#include <algorithm>
#include <optional>
#include <string_view>
#include <utility>

#include "protocol/text.h"
#include "proxy/core/gate/quota.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/relay/relay.h"
#include "proxy/core/server/conversation.h"
#include "proxy/core/server/passing_router.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/host/list_router.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {
namespace {

constexpr Duration kDialTime = 10s;

Task<> dial(const Core& core, std::vector<Address> addresses, DevicePtr device, std::string rule,
            BufferedStream stream, Admission admission) {
  std::optional<Error> failure;
  for (const Address& address : addresses) {
    auto socket = co_await Socket::connect(address, after(kDialTime));
    if (socket) {
      BufferedStream target(std::move(*socket));
      OnEnd on_end = core.fleet.announce(target, *device, "reverse:");
      co_return core.relays.start(std::move(target), std::move(stream), std::move(admission),
                                  on_end);
    }
    if (!failure) failure = socket.error();
  }
  log::warn("{}: cannot connect to {}: {}; check that the service is running{}", rule,
            addresses.front().text(), failure->text,
            admission.client().is_loopback()
                ? ""
                : ", is not bound to localhost only, and is not behind NAT or a firewall");
  admission.end("not connected: " + failure->text);
  core.relays.close(std::move(stream), std::move(admission));
}

// The owner of rules that is just a client's address. Its reverses are dialled there.
class AddressOwner final : public Owner {
 public:
  // Dials run in `tasks`, so that they outlive the rule.
  AddressOwner(const Ip& client, const Core& core, TaskSet& tasks)
      : Owner({client}, client.text()), core_(core), tasks_(tasks) {}

  // "localhost" is the client's own. Only a client on this host may name anything else.
  Result<std::vector<Address>> addresses_of(std::string_view target) const {
    auto spec = parse_socket_spec(target);
    if (!spec) return error("cannot use the target '{}': {}", target, spec.error().text);
    bool tcp = spec->kind == SocketSpec::Kind::tcp;
    auto host = tcp ? Ip::parse(spec->name) : std::nullopt;
    if (spec->is_own_port() || host == address) {
      std::vector addresses = {Address(address, spec->port)};
      if (address == Ip::loopback4()) addresses.emplace_back(Ip::loopback6(), spec->port);
      return addresses;
    }
    if (!address.is_loopback()) {
      return error("a reverse can lead only to a tcp: port at your own address, not to '{}'",
                   target);
    }
    if (tcp && !host) return error("give an IP address in place of '{}'", spec->name);
    return resolve(*spec);
  }

  Status check_target(std::string_view target) const override {
    auto addresses = addresses_of(target);
    return addresses ? Status{} : addresses.error();
  }

  void deliver(const Rule& rule, BufferedStream stream, Admission admission) override {
    tasks_.add(dial(core_, *addresses_of(rule.target), rule.device,
                    fmt::format("{} on {}: {}", name, rule.device->serial, rule.text()),
                    std::move(stream), std::move(admission)));
  }

 private:
  const Core& core_;
  TaskSet& tasks_;
};

template <class Kind>
std::unique_ptr<Router> make_router(Fleet& fleet, const Client& client) {
  return std::make_unique<Kind>(fleet, client);
}

Error restart_of(const Fleet& fleet) {
  bool is_hub = !fleet.upstreams().back().lab().empty();
  if (is_hub) return error("the hub's adbproxy was restarted").as(Error::Kind::hub_lost);
  return error("the lab's adbproxy was restarted").as(Error::Kind::lab_lost);
}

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
    : consoles(core),
      core_(core),
      policy_(std::move(policy)),
      web_(std::move(web)),
      routing_(core.fleet.keeps_list() ? Routing{make_router<ListRouter>, kOwnListAbility}
                                       : Routing{make_router<PassingRouter>, {}}),
      owners_(core),
      links_(restart_of(core.fleet)) {
  core.fleet.on_eviction([this](const Eviction& eviction) {
    owners_.evict(eviction);
    for (const auto& [client, stream] : key_holders_) {
      if (eviction.hits(*client, {})) stream->cut_off(error("{}", eviction.why));
    }
    links_.evict(eviction);
  });
}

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

void Server::stop() {
  listeners_.clear();
  is_stopping_ = true;
  stopping_.notify();
  owners_.close_those_without_reverses(restart());
}

void Server::welcome(BufferedStream peer, Client client) {
  Ip from = std::exchange(client.address, client.address.client());
  auto admission = client.key.empty() ? core_.gate.admit(from) : core_.gate.admit_for(client);
  if (!admission)
    return core_.gate.turn_away(std::move(peer), from, admission.error(), web_.monitor);
  tasks_.add(converse(std::move(peer), from, std::move(client), std::move(*admission)));
}

Task<> Server::converse(BufferedStream connection, Ip peer, Client who, Admission admission) {
  if (!who.key.empty()) key_holders_[&who] = connection.stream.get();
  Conversation conversation(*this, std::move(connection), peer, who, std::move(admission));
  co_await conversation.run();
  key_holders_.erase(&who);
}

Link::OnStream Server::welcome_streams(Client client) {
  return [this, client](StreamPtr stream) { welcome(BufferedStream(std::move(stream)), client); };
}

OwnerPtr Server::address_owner(const Ip& client) {
  return std::make_shared<AddressOwner>(client, core_, tasks_);
}

std::string Server::abilities() const {
  std::string list = fmt::format("{},{}", kLinkVersion, kResumableVersion);
  if (!routing_.ability.empty()) append_item(list, ",", routing_.ability);
  if (core_.leases != nullptr) append_item(list, ",", kLeaseAbility);
  auto has_cache = [](const Upstream& upstream) { return upstream.can(kCacheAbility); };
  if (core_.cache != nullptr || std::ranges::any_of(core_.fleet.upstreams(), has_cache))
    append_item(list, ",", kCacheAbility);
  const Quota& connections = core_.gate.connections();
  if (connections.used() > connections.total() / 2) append_item(list, ",", kCrowded);
  return list;
}

}  // namespace adbproxy
