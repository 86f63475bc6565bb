// The core's flags, and their defaults.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/net/address.h"
#include "proxy/core/server/flags.h"

namespace adbproxy {

constexpr std::string_view kUsualUpstream = "127.0.0.1:5037";

struct CoreOptions {
  std::vector<SocketSpec> listen;
  std::vector<Network> allow;
  std::vector<Network> admin;
  bool lock = false;  // connecting and dropping single devices needs an admin even on loopback
  std::optional<size_t> max_connections;
  std::string hook;
  log::Level log_level = log::Level::info;
  bool quiet = false;
  bool trace = false;
  bool help = false;
  bool version = false;
  // About flags that may not do what was meant. They wait until all are known to be sound.
  std::vector<Error> warnings;
};

// `set_upstream` takes the value of -u.
std::vector<Flag> core_flags(CoreOptions& options,
                             std::function<Status(std::string_view)> set_upstream);
void fill_in_core_defaults(CoreOptions& options);

// Takes off adb's own tcp:, or a URL's tcp:// and final slash.
std::string_view without_scheme(std::string_view address);
// Digits alone are a port.
bool has_port(std::string_view address);
// HOST:PORT, [IPv6]:PORT or PORT.
Result<SocketSpec> parse_address(std::string_view text);
// Those, or localfilesystem:PATH.
Result<SocketSpec> parse_address_or_file(std::string_view text);

}  // namespace adbproxy
