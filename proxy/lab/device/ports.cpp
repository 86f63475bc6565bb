#include "proxy/lab/device/ports.h"

#include <algorithm>
#include <functional>
#include <optional>
#include <utility>

#include "protocol/socket_spec.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/common/http_stream.h"

namespace adbproxy {
namespace {

// adb redials for only a minute, so a client whose device reboots is accepted and left waiting.
constexpr Duration kBootTime = 11min;

}  // namespace

Ports::Ports(const Parts& parts, const Ip& host, PortRange range, std::string port_map,
             Access access)
    : parts_(parts),
      host_(host),
      assignments_(range, std::move(port_map), [this] { devices_changed(); }),
      access_(std::move(access)) {
  parts.fleet.observe(this);
  parts.fleet.on_eviction([this](const Eviction& eviction) {
    for (Connection* connection : connections_) {
      if (eviction.hits(connection->client(), connection->device()->serial))
        connection->close(std::string(eviction.why));
    }
  });
}

Ports::Ports(const Parts& parts) : Ports(parts, {}, {}, {}, {}) { offers_all_ = false; }

Result<Address> Ports::open(const std::string& serial, const Address& address) {
  if (Status listening = listen(serial, address); !listening) return listening.error();
  devices_changed();
  return ports_[serial].listener->address();
}

Status Ports::listen(const std::string& serial, const Address& address) {
  auto listener = Listener::open(address, std::bind_front(&Ports::accept, this, serial));
  if (!listener) return error("cannot listen on {}: {}", address.text(), listener.error().text);
  ports_[serial].listener = std::move(*listener);
  return {};
}

void Ports::close_ports() {
  for (Connection* connection : connections_) {
    auto place = ports_.find(connection->device()->serial);
    if (place != ports_.end() && !connection->device()->here())
      place->second.awaited_until = after(kBootTime);
  }
  for (auto& [serial, port] : ports_) {
    if (port.device && !exports_.contains(port.device)) port.device = nullptr;
    if (!port.device) retry_.start(after(2s));
  }
  std::erase_if(ports_, [this](const auto& entry) {
    return stopping_ || (offers_all_ && !entry.second.device && passed(entry.second.awaited_until));
  });
}

void Ports::devices_changed() {
  std::erase_if(exports_, [this](const auto& entry) { return stopping_ || !entry.first->here(); });
  close_ports();
  for (Connection* connection : connections_) review(*connection);
  if (stopping_) return;
  for (const DevicePtr& device : parts_.fleet.list()) {
    if (!device->online() || (!offers_all_ && !ports_.contains(device->serial))) continue;
    auto [place, is_new] = exports_.try_emplace(device);
    Export& entry = place->second;
    if (is_new) entry.barred = reason_to_bar(device);
    Status offered = offer(device, entry);
    std::string problem = offered ? "" : offered.error().text;
    if (!offered && problem != entry.problem)
      log::warn("device port of {}: {}", device->serial, problem);
    if (!offered && entry.barred.empty()) retry_.start(after(2s));
    entry.problem = problem;
  }
}

// Of two devices with one serial the second stays barred, or else it would get the first one's port
// and clients when that reboots.
std::string_view Ports::reason_to_bar(const DevicePtr& device) const {
  if (!device->has_serial()) return "it has no serial";
  if (is_own_port(*device)) return "it is a device port of this adbproxy";
  for (const auto& [other, entry] : exports_) {
    if (other != device && other->serial == device->serial && entry.barred.empty())
      return "another device has the same serial";
  }
  return {};
}

Status Ports::offer(const DevicePtr& device, Export& entry) {
  if (!entry.barred.empty()) return error("none, since {}", entry.barred);
  if (!ports_.contains(device->serial)) {
    auto port = assignments_.port_for(device->serial, [this](uint16_t candidate) {
      if (try_bind(Address(host_, candidate)) != EADDRINUSE) return true;
      log::warn("passing over device port {}, which is in use", candidate);
      return false;
    });
    if (!port) return port.error();
    if (Status listening = listen(device->serial, Address(host_, *port)); !listening)
      return listening;
  }
  // Nobody hears of a port before the file has it, or has refused it.
  std::optional<Status> saved = assignments_.save(device->serial);
  if (!saved) return {};
  if (Port& port = ports_[device->serial]; port.device != device) {
    port.device = device;
    port.awaited_until = {};
    entry.address = port.listener->address();
    log::info("device {} is on {}", device->serial, entry.address->text());
  }
  return *saved;
}

// The server calls such a device by the HOST:PORT that it dialled, where HOST can be any name of
// ours, and is connected to that port now.
bool Ports::is_own_port(const Device& device) const {
  auto spec = parse_host_port(device.origin.serial);
  if (!spec || spec->name.empty()) return false;
  auto ip = Ip::parse(spec->name);
  return std::ranges::any_of(connections_, [&](const Connection* connection) {
    const Ip& peer = connection->client().address;
    Address dialled = connection->dialled();
    bool from_server =
        peer.is_loopback() || peer == dialled.ip() || device.upstream->host().has(peer);
    return from_server && dialled.port() == spec->port &&
           (!ip || ip->is_wildcard() || ip == dialled.ip());
  });
}

void Ports::accept(const std::string& serial, Socket socket, const Ip& peer) {
  auto admission = parts_.gate.admit(peer);
  if (!admission)
    return parts_.gate.turn_away(BufferedStream(std::move(socket)), peer, admission.error(),
                                 refusal_in_http());
  tasks_.add(serve(serial, std::move(socket), std::move(*admission)));
}

// Null if the port closes first, or the client leaves. adb would redial four times a second if we
// closed, so it also waits for a device that someone else holds, and only the log can say why.
Task<DevicePtr> Ports::await_device(const std::string& serial, const Client& client,
                                    const Stream& stream) {
  bool told = false;
  for (Deadline deadline = after(kBootTime); ports_.contains(serial) && !passed(deadline);) {
    if (DevicePtr device = ports_[serial].device) {
      auto allowed = parts_.fleet.check(client, *device);
      if (allowed) co_return device;
      if (!std::exchange(told, true))
        parts_.gate.refuse(Refusal::policy, client.text(), allowed.error());
    }
    co_await parts_.fleet.changed.wait(after(1s));
    if (stream.hung_up()) break;
  }
  co_return nullptr;
}

Task<> Ports::serve(std::string serial, Socket socket, Admission admission) {
  if (Trace* trace = admission.trace()) trace->opened({}, serial, "device port");
  if (access_.keyring != nullptr) access_.keyring->file.refresh();
  Login login(parts_, access_, admission);
  if (bool is_in = co_await login.run(BufferedStream(std::move(socket))); !is_in) co_return;
  const Client& client = login.client;
  std::string name = fmt::format("{} ({}{}login {})", admission.client().text(), client.user,
                                 client.user.empty() ? "" : ", ", ++logins_);
  DevicePtr device = co_await await_device(serial, client, *login.transport.stream);
  if (!device) co_return;
  auto features = co_await parts_.fleet.features_of(device);
  if (!features) co_return log::warn("{} on {}: {}", name, device->serial, features.error().text);

  // No eviction could reach it while it waited.
  if (access_.keyring != nullptr && access_.keyring->find(client.port_key) == nullptr) co_return;
  if (!parts_.fleet.check(client, *device)) co_return;
  admission.use(client, device->serial);
  Connection connection(parts_, device, login, name);
  log::info("{} on {}: connected to port {}", name, device->serial, connection.dialled().port());
  auto place = connections_.insert(connections_.end(), &connection);
  ScopeExit leave([&] { connections_.erase(place); });
  review(connection);
  std::string why = co_await connection.run(*features, std::move(login.unread));
  admission.end(why);
  log::info("{} on {}: disconnected: {}", name, device->serial, why);
}

void Ports::review(Connection& connection) const {
  // Its last words, such as those of `adb root`, may still be on their way.
  if (!connection.device()->here()) connection.wind_down("the device went", after(1s));
  if (stopping_) connection.wind_down("shutting down", Deadline::never);
}

void Ports::reload() {
  if (auto loaded = assignments_.load(); !loaded)
    log::warn("keeping the old ports: {}", loaded.error().text);
  devices_changed();
}

void Ports::stop() {
  stopping_ = true;
  devices_changed();
}

}  // namespace adbproxy
