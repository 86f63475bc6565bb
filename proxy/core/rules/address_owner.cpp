#include "proxy/core/rules/address_owner.h"

#include <fmt/format.h>

#include <optional>
#include <string>
#include <utility>

#include "protocol/socket_spec.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/upstream/devices.h"

namespace adbproxy {
namespace {

constexpr Duration kDialTime = 10s;

Task<> dial(DeviceAccess& access, Relays& relays, std::vector<Address> addresses, DevicePtr device,
            std::string rule, BufferedStream stream, Admission admission) {
  std::optional<Error> failure;
  for (const Address& address : addresses) {
    auto socket = co_await Socket::connect(address, after(kDialTime));
    if (socket) {
      BufferedStream target(std::move(*socket));
      OnEnd on_end = access.announce(target, *device, "reverse:");
      co_return relays.start(std::move(target), std::move(stream), std::move(admission), on_end);
    }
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

}  // namespace

// "localhost" is the client's own. Only a client on this host may name anything else.
Result<std::vector<Address>> AddressOwner::addresses_of(std::string_view target) const {
  auto spec = parse_socket_spec(target);
  if (!spec) return error("cannot use the target '{}': {}", target, spec.error().text);
  bool tcp = spec->kind == SocketSpec::Kind::tcp;
  auto host = tcp ? Ip::parse(spec->name) : std::nullopt;
  if (spec->is_own_port() || host == address) {
    std::vector addresses = {Address(address, spec->port)};
    if (address == Ip::loopback4()) addresses.emplace_back(Ip::loopback6(), spec->port);
    return addresses;
  }
  if (!address.is_loopback())
    return error("a reverse can lead only to a tcp: port at your own address, not to '{}'", target);
  if (tcp && !host) return error("give an IP address in place of '{}'", spec->name);
  return resolve(*spec);
}

Status AddressOwner::check_target(std::string_view target) const {
  auto addresses = addresses_of(target);
  return addresses ? Status{} : addresses.error();
}

void AddressOwner::deliver(const Rule& rule, BufferedStream stream, Admission admission) {
  tasks_.add(dial(access_, relays_, *addresses_of(rule.target), rule.device,
                  fmt::format("{} on {}: {}", name, rule.device->serial, rule.text()),
                  std::move(stream), std::move(admission)));
}

}  // namespace adbproxy
