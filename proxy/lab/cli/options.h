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
#include "proxy/core/net/address.h"
#include "proxy/core/rules/forwards.h"
#include "proxy/lab/job/settings.h"
#include "proxy/lab/lease/parts.h"
#include "proxy/lab/link/dialer.h"
#include "proxy/lab/tls/keyring.h"

namespace adbproxy {

// Where `adbproxy devices` asks when no lab is named.
constexpr std::string_view kThisHost = "127.0.0.1:5038";

// Bits, so that a flag can be for several.
enum Action : unsigned { kServe = 1, kRun = 2, kDevices = 4 };

// All that the command line says.
struct Options : JobSettings {
  Action action = kServe;

  std::vector<SocketSpec> listen;
  std::optional<Destination> own;      // that of -u
  std::vector<Destination> upstreams;  // it first, and then the labs
  std::vector<Destination> hubs;       // to join
  std::vector<SocketSpec> listen_tls;
  std::string identity_file;
  Identity identity;  // see prepare_tls
  std::vector<Network> allow;
  std::vector<Network> admin;
  std::optional<size_t> max_connections;
  std::string hook;

  std::optional<PortRange> device_ports;
  SocketSpec device_host;
  std::string port_map;
  std::string keys;
  bool tls = false;
  std::set<std::string, std::less<>> origins;

  std::string console_token;
  bool consoles = false;

  size_t cache = 0;
  LeaseSettings leases;

  bool json = false;
  bool lock = false;
  bool trace = false;
  bool help = false;
  bool version = false;
  // About flags that may not do what was meant. They wait until all are known to be sound.
  std::vector<Error> warnings;
  std::set<std::string_view> paths_given;  // the flags, so that a second use can be told
};

struct Flag {
  unsigned actions;  // that take it
  std::string_view letter;
  std::string_view name;
  std::string_view value;  // empty if it takes none. A FILE or a PROGRAM may begin with ~/
  std::string_view help;   // 52 columns at most
  Status (*apply)(Options&, std::string_view);
};
extern const std::vector<Flag> kFlags;

// Fills in the defaults too.
Result<Options> parse_options(std::span<const std::string_view> arguments);
std::string usage(Action action);

}  // namespace adbproxy
