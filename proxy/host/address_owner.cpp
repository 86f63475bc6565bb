// The owner of rules that is just a client's address. Its reverses are dialled there.
#include "proxy/host/server.h"
#include "proxy/loop/log.h"

namespace adbproxy {
namespace {

constexpr Duration kDialTime = 10s;

Task<> dial(Relays& relays, std::vector<Address> addresses, std::string rule, BufferedSocket stream,
            Admission admission) {
  std::optional<Error> failure;
  for (const Address& address : addresses) {
    auto socket = co_await Socket::connect(address, after(kDialTime));
    if (socket)
      co_return relays.start(BufferedSocket(std::move(*socket)), std::move(stream),
                             std::move(admission));
    if (!failure) failure = socket.error();
  }
  log::warn("{}: cannot connect to {}: {}; check that the service is running{}", rule,
            addresses.front().text(), failure->text,
            admission.client().is_loopback()
                ? ""
                : ", is not bound to localhost only, and is not behind NAT or a firewall");
  admission.end("not connected: " + failure->text);
  relays.close(std::move(stream), std::move(admission));
}

class AddressOwner final : public Owner {
 public:
  // Dials run in `tasks`, so that they outlive the rule.
  AddressOwner(const Ip& client, Relays& relays, TaskSet& tasks)
      : Owner({client}, client.text()), relays_(relays), tasks_(tasks) {}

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

  void deliver(const Rule& rule, BufferedSocket stream, Admission admission) override {
    tasks_.add(dial(relays_, *addresses_of(rule.target),
                    fmt::format("{} on {}: {}", name, rule.device->serial, rule.text()),
                    std::move(stream), std::move(admission)));
  }

 private:
  Relays& relays_;
  TaskSet& tasks_;
};

}  // namespace

OwnerPtr Server::address_owner(const Ip& client) {
  return std::make_shared<AddressOwner>(client, core_.relays, tasks_);
}

}  // namespace adbproxy
