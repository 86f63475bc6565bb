// The command line as a whole: its defaults, the flags that need each other, and its help.
#pragma once

#include <functional>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "proxy/core/rules/forwards.h"
#include "proxy/lab/job/settings.h"
#include "proxy/lab/lease/parts.h"
#include "proxy/lab/link/dialer.h"
#include "proxy/lab/tls/keyring.h"

namespace adbproxy {

// Where `adbproxy devices` asks when no lab is named.
constexpr std::string_view kThisHost = "127.0.0.1:5038";

// Bits, so that a flag can be for several.
enum Action : unsigned { kServe = 1, kRun = 2, kDevices = 4, kAttach = 8 };
constexpr unsigned kLeasing = kRun | kAttach;

// kServe unless `word` names another.
Action action_named(std::string_view word);

// All that the command line says.
struct Options : JobSettings {
  Action action = kServe;

  std::optional<Destination> own;      // that of -u
  std::vector<Destination> upstreams;  // it first, and then the labs
  std::vector<Destination> hubs;       // to join
  std::vector<SocketSpec> listen_tls;
  std::string identity_file;
  Identity identity;  // see prepare_tls

  std::optional<PortRange> device_ports;
  SocketSpec device_host;
  std::string port_map;
  std::string keys;
  bool only_shows = false;  // on -l, to all but admins
  bool tls = false;
  std::set<std::string, std::less<>> origins;

  std::string console_token;
  bool consoles = false;

  size_t cache = 0;
  LeaseSettings leases;

  bool connects_server = false;  // `attach` without -l
  bool json = false;
};

// Fills in the defaults too.
Result<Options> parse_options(std::span<const std::string_view> arguments);
std::string usage(Action action);

}  // namespace adbproxy
