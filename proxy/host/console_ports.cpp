#include "proxy/host/console_ports.h"

#include "protocol/console.h"
#include "proxy/loop/log.h"

namespace adbproxy {

constexpr size_t kMaxConsolePorts = 512;
constexpr PortRange kPortsOfRealEmulators{5554, 5683};

ConsolePorts::ConsolePorts(const Core& core, Consoles& consoles)
    : core_(core), consoles_(consoles) {
  core.fleet.rename = std::bind_front(&ConsolePorts::name_for, this);
  core.fleet.observe(this);
}

std::string ConsolePorts::name_for(const DeviceKey& key, std::string usual_name) {
  // A hub lists an emulator with its lab's name in front.
  size_t word = usual_name.rfind("emulator-");
  if (word == npos || !console_port_of(usual_name.substr(word))) return usual_name;
  if (word == 0 && is_own_server(*key.first)) return usual_name;  // its own console is here
  Status listening = ports_.contains(key) ? Status{} : listen(key);
  if (listening) return fmt::format("emulator-{}", ports_.at(key)[0]->address().port());
  log::warn("no console port for {}: {}", usual_name, listening.error().text);
  return usual_name.replace(usual_name.rfind('-'), 1, "_");  // in which no tool finds a port
}

Status ConsolePorts::listen(const DeviceKey& key) {
  if (ports_.size() >= kMaxConsolePorts) return error("there are {} already", kMaxConsolePorts);
  Listener::OnAccept on_accept = [this, key](Socket socket, const Ip& peer) {
    tasks_.add(serve(key, BufferedSocket(std::move(socket)), peer));
  };
  // Those that we pass over stay open meanwhile, so that the kernel picks another.
  for (std::vector<std::unique_ptr<Listener>> passed_over;;) {
    auto v4 = Listener::open(Address(Ip::loopback4(), 0), on_accept);
    if (!v4) return v4.error();
    uint16_t port = (*v4)->address().port();
    // To some tools, localhost is ::1. A host without IPv6 is no reason to try another port.
    Address other_loopback(Ip::loopback6(), port);
    if (kPortsOfRealEmulators.contains(port) || try_bind(other_loopback) == EADDRINUSE) {
      passed_over.push_back(std::move(*v4));
      continue;
    }
    auto v6 = Listener::open(other_loopback, on_accept);
    ports_[key] = {std::move(*v4), v6 ? std::move(*v6) : nullptr};
    return {};
  }
}

Task<> ConsolePorts::serve(DeviceKey key, BufferedSocket connection, Ip peer) {
  auto admission = core_.gate.admit(peer);
  if (!admission) co_return;
  DevicePtr device = key.first->devices().with_serial(key.second);
  Result<BufferedSocket> console = error("the emulator or its lab is away");
  Client client{peer.client()};
  if (device && device->here()) console = co_await consoles_.open(client, device, *admission);
  if (console)
    co_return core_.relays.start(std::move(connection), std::move(*console), std::move(*admission));
  // `adb emu` succeeds even after KO, and tools hide its output.
  log::warn("{}: {}", core_.fleet.serial_of(key), console.error().text);
  core_.relays.close(std::move(connection), std::move(*admission),
                     console_failure(console.error()));
}

// Until its lease is granted, a job's link can list all of a lab's emulators.
void ConsolePorts::devices_changed() {
  if (!core_.fleet.holds.one_job) return;
  std::erase_if(ports_, [&](const auto& entry) {
    const DeviceKey& key = entry.first;
    DevicePtr device = key.first->devices().with_serial(key.second);
    return core_.fleet.holds.find(key) == nullptr && !(device && device->here());
  });
}

}  // namespace adbproxy
