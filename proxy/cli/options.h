// The command line as a whole: its defaults, and the flags that need each other.
#pragma once

#include <span>

#include "proxy/gate/keys.h"
#include "proxy/lease/leases.h"
#include "proxy/loop/log.h"
#include "proxy/rules/forwards.h"

namespace adbproxy {

// All that the command line says.
struct Options {
  enum class Action { serve, run, devices };
  Action action = Action::serve;

  std::vector<SocketSpec> listen;
  std::optional<Destination> own;      // that of -u
  std::vector<Destination> upstreams;  // it first, and then the labs
  std::vector<SocketSpec> listen_tls;
  std::string identity_file;
  Identity identity;  // see prepare_tls
  std::vector<Network> allow;
  std::vector<Network> admin;
  bool lock = false;
  std::optional<size_t> max_connections;
  std::string hook;

  std::optional<PortRange> device_ports;
  SocketSpec device_host;
  std::string port_map;
  std::string keys;
  bool tls = false;
  std::vector<std::string> origins;

  size_t cache = 0;
  LeaseSettings leases;
  bool has_leases() const { return action == Action::run || !leases.file.empty(); }

  LeaseRequest ask;
  std::optional<Duration> wait;
  std::vector<std::string> command;
  bool json = false;

  bool trace = false;
  bool quiet = false;
  log::Level log_level = log::Level::info;
  bool help = false;
  bool version = false;
  // About flags that may not do what was meant. They wait until all are known to be sound.
  std::vector<Error> warnings;
};

// Fills in the defaults too.
Result<Options> parse_options(std::span<const std::string_view> arguments);
std::string usage();

// Empty if it is not set.
std::string_view from_environment(const char* name);

}  // namespace adbproxy
