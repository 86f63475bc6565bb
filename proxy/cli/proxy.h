// Builds the parts from the options.
#pragma once

#include "proxy/cli/options.h"
#include "proxy/device/ports.h"
#include "proxy/host/console_ports.h"
#include "proxy/host/server.h"
#include "proxy/host/tls_port.h"
#include "proxy/status/report.h"

namespace adbproxy {

// Our shares of the file limit.
struct Limits {
  size_t connections;
  size_t rules;
  size_t pipes;
  size_t handshakes;
  size_t jobs = 0;
};

// Loads our key if any link needs it, and gives it to the upstreams that do.
Status prepare_tls(Options& options);

// Owns every part, and ties together those that must not know each other.
class Proxy final : Fleet::Observer {
 public:
  explicit Proxy(const Options& options);

  // Opens the front doors, and gives the addresses of -l.
  Result<std::vector<Address>> open();
  void reload();
  // Stops accepting, and waits a short while for streams and rules to end.
  Task<> stop();

  Fleet& fleet() { return fleet_; }
  const Gate& gate() const { return gate_; }
  Relays& relays() { return relays_; }
  PropertyReader& properties() { return properties_; }
  // For a command or a lab that has any.
  Leases& leases() { return *leases_; }

 private:
  Status open_device_ports();
  Status open_tls_port();
  Task<> drop_strangers();
  void connected(Upstream& upstream) override;
  void fit_to_servers();
  Task<> keep_house();

  // Later members use earlier ones.
  const Options& options_;
  std::optional<Keyring> keyring_;
  Limits limits_;
  Gate gate_;
  Cache cache_;
  Relays relays_;
  Fleet fleet_;
  PropertyReader properties_;
  std::unique_ptr<Leases> leases_;
  RuleRegistry registry_;
  Forwards forwards_;
  Reverses reverses_;
  Core core_;
  std::optional<Ports> ports_;
  Server server_;
  std::optional<ConsolePorts> console_ports_;
  std::optional<TlsPort> tls_port_;
  bool warned_of_files_ = false;
  Task<> dropping_strangers_;
  Task<> housekeeping_;
};

}  // namespace adbproxy
