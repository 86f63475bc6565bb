#include "proxy/core/rules/reverse_listeners.h"

#include <cstdint>
#include <tuple>
#include <utility>
#include <vector>

#include "protocol/rule_command.h"
#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/rules/device_rules.h"

namespace adbproxy {
namespace {

constexpr std::string_view kNamePrefix = "adbproxy-";
constexpr Duration kDialBackTime = 5s;
// At this many, the devices are asked again which ports they really lead to.
constexpr size_t kMaxStalePorts = 2048;

Address random_abstract_address() {
  return *Address::unix_socket(
      {SocketSpec::Kind::abstract, std::string(kNamePrefix) + random_token()});
}

// The address in `target`, if it has the form of one of our listeners.
std::optional<Address> listener_address(std::string_view target) {
  auto spec = parse_socket_spec(target);
  if (!spec) return std::nullopt;
  if (spec->kind == SocketSpec::Kind::abstract && spec->name.starts_with(kNamePrefix)) {
    if (auto address = Address::unix_socket(*spec)) return *address;
  } else if (auto ip = Ip::parse(spec->name); ip && spec->kind == SocketSpec::Kind::tcp) {
    return Address(*ip, spec->port);
  }
  return std::nullopt;
}

// For a request to the server about that device.
Task<Status> tell_server(DeviceAccess& access, DevicePtr device, std::string text) {
  DeviceRequest request{std::move(text), kServerTime};
  auto call = co_await access.request(device, request);
  if (!call) co_return call.error();
  co_return co_await call->read_status(after(kServerTime));
}

}  // namespace

bool ReverseListeners::is_abandoned(std::string_view target) {
  auto address = listener_address(target);
  if (!address) return false;
  // The server's loopback is ours to test only if we share its network.
  bool is_servers_own = address->ip().is_loopback();
  return (!is_servers_own || known().shares_network == true) && try_bind(*address) == 0;
}

ReverseListeners::Knowledge& ReverseListeners::known() {
  if (known_.epoch != upstream_.epoch()) known_ = {upstream_.epoch()};
  return known_;
}

Task<Status> ReverseListeners::open(Rule& rule, bool for_hook, OnStream on_stream) {
  auto beside = co_await shares_network(rule.device);
  if (!beside) co_return beside.error();
  bool needs_port = !*beside || for_hook;
  if (needs_port) co_await scan_for_stale_ports();
  Listener::OnAccept on_accept = [on_stream](Socket socket, const Ip& /*peer*/) {
    on_stream(BufferedStream(std::move(socket)));
  };
  auto listener =
      needs_port ? open_port(on_accept) : Listener::open(random_abstract_address(), on_accept);
  if (!listener) co_return listener.error();
  // A device that did not answer a removal may lead here for long after the rule has ended.
  if (needs_port) known().stale_ports.insert((*listener)->address().port());
  rule.listener_address = rule.listeners.emplace_back(std::move(*listener))->address().text();
  co_return Status{};
}

Task<Result<std::string>> ReverseListeners::target_for(const Rule& rule, std::string printed) {
  if (printed.empty()) {
    if (Status reachable = co_await check_reachable(rule.device); !reachable)
      co_return reachable.error();
    co_return rule.listeners.front()->address().spec();
  }
  bool splits_request = printed.find_first_of("; \n") != npos || printed.find('\0') != npos;
  if (printed.size() > kMaxSpec || splits_request || !parse_socket_spec(printed))
    co_return error("the hook printed '{}', which is not a target such as tcp:7000", printed);
  co_return printed;
}

Result<std::unique_ptr<Listener>> ReverseListeners::open_port(const Listener::OnAccept& on_accept) {
  if (upstream_.server() == nullptr) return error("the upstream was lost meanwhile");
  auto guarded = [this, on_accept](Socket socket, const Ip& peer) {
    // A hook's plumbing arrives from this host.
    if (upstream_.host().has(peer) || peer == socket.local_address().ip())
      return on_accept(std::move(socket), peer);
    gate_.refuse(Refusal::policy, peer.text(),
                 error("a reverse's port is for the adb server alone"));
  };
  // A port that an old reverse still leads to would get that one's connections. Those that we pass
  // over stay open meanwhile, so that the kernel picks another.
  std::vector<std::unique_ptr<Listener>> passed_over;
  for (;;) {
    auto listener = Listener::open(Address(upstream_.server()->own_ip(), 0), guarded);
    if (!listener || !known().stale_ports.contains((*listener)->address().port())) return listener;
    passed_over.push_back(std::move(*listener));
  }
}

Task<> ReverseListeners::scan_for_stale_ports() {
  if (known().stale_ports.size() >= kMaxStalePorts) {
    known().stale_ports.clear();
    known().scanned_devices.clear();
  }
  std::vector<DevicePtr> devices = upstream_.devices().list();
  std::set<uint64_t> present;
  for (const DevicePtr& device : devices) {
    if (!device->online()) continue;
    present.insert(device->id);
    // Once and briefly, so that a hung device does not hold up the reverses of the others.
    if (!known().scanned_devices.insert(device->id).second) continue;
    DeviceRules on_device(access_, device, Duration(2s));
    auto list = co_await on_device.list();
    if (!list) continue;
    for (const auto& rule : list->rules) {
      if (auto address = listener_address(rule.second)) known().stale_ports.insert(address->port());
    }
  }
  std::erase_if(known().scanned_devices, [&](uint64_t id) { return !present.contains(id); });
}

// A tunnel looks like loopback, so the address does not tell. Abstract sockets belong to a network
// namespace: if the server listens on one and we then cannot, we share it.
Task<Result<bool>> ReverseListeners::shares_network(DevicePtr device) {
  if (auto shares = known().shares_network) co_return *shares;
  Address address = random_abstract_address();
  Status added = co_await tell_server(access_, device, "host:forward:" + address.spec() + ";tcp:1");
  // A server that is not on Linux has no abstract sockets.
  if (!added && added.error().kind != Error::Kind::cannot_bind) co_return added.error();
  bool shares = try_bind(address) == EADDRINUSE;
  std::ignore = co_await tell_server(access_, device, "host:killforward:" + address.spec());
  if (!device->here()) co_return adb_error("device offline");
  known().shares_network = shares;
  co_return shares;
}

// Tests whether the server can reach `address`, by asking it to pair with that. adb 29 has only
// `connect`, which lists a device for a moment. Both dial in a thread, while a reverse is dialled
// on the server's only loop, which a firewall that drops the attempt would stall for everyone.
Task<> ReverseListeners::have_server_dial(Address address, Event& given_up) {
  for (const char* command : {"host:pair:0:", "host:connect:"}) {
    auto call = co_await upstream_.call();
    if (!call) break;
    auto outcome = co_await call->query(command + address.text(), kDialBackTime);
    if (outcome || !outcome.error().is_answer()) break;
  }
  given_up.notify();
}

Task<Status> ReverseListeners::check_reachable(DevicePtr device) {
  auto beside = co_await shares_network(device);
  if (!beside) co_return beside.error();
  if (*beside || known().reaches_us) co_return Status{};

  BufferedStream caller;
  Event arrived;
  auto listener = open_port([&](Socket socket, const Ip& /*peer*/) {
    if (!caller.stream) caller = BufferedStream(std::move(socket));
    arrived.notify();
  });
  if (!listener) co_return listener.error();
  Address address = (*listener)->address();
  Task<> dialling = have_server_dial(address, arrived);
  if (!dialling.done()) co_await arrived.wait();
  if (caller.stream) {
    known().reaches_us = true;
    // Once the server has spoken, it knows the connection and can be told to forget it.
    std::ignore = co_await caller.fill(after(kDialBackTime));
    if (auto call = co_await upstream_.call())
      std::ignore = co_await call->query("host:disconnect:" + address.text());
  }
  if (known().reaches_us) co_return Status{};
  co_return error(
      "the adb server at {} cannot connect back to {} (a tunnel, NAT or a firewall is in the way), "
      "which a reverse needs; run adbproxy on its host too, or use adbproxy-ssh",
      upstream_.name(), address.ip().text());
}

}  // namespace adbproxy
