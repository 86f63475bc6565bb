#include "proxy/cli/options.h"

#include <algorithm>

#include "protocol/text.h"
#include "proxy/cli/flags.h"

namespace adbproxy {
namespace {

constexpr std::array kPrivateNetworks = {
    "127.0.0.0/8",    "::1",       "10.0.0.0/8",   "172.16.0.0/12", "192.168.0.0/16", "fc00::/7",
    "169.254.0.0/16", "fe80::/10", "100.64.0.0/10"};

std::string from_environment(const char* name) {
  const char* value = std::getenv(name);
  return value == nullptr ? "" : value;
}

// For run and devices.
Status fill_in_for_client(Options& options) {
  if (!options.own && options.upstreams.empty()) {
    std::string labs = from_environment("ADBPROXY_LABS");
    std::ranges::replace_if(
        labs, [](char c) { return c == ',' || c == '\t' || c == '\r' || c == '\n'; }, ' ');
    for (std::string_view lab : split(labs, ' ')) {
      if (auto added = apply_flag(options, "--lab", lab); !added)
        return error("ADBPROXY_LABS: {}: {}", lab, added.error().text);
    }
    if (options.upstreams.empty()) return error("name a lab with --lab, or in ADBPROXY_LABS");
  }
  if (options.listen.empty()) options.listen = {{SocketSpec::Kind::tcp, "127.0.0.1", 0}};
  if (options.listen.front().kind != SocketSpec::Kind::tcp)
    return error("a job's first -l must be a TCP port");
  if (options.ask.wants.size() > kMaxWants) return error("more than {} --want", kMaxWants);
  if (options.ask.name.empty()) options.ask.name = user_at_host().substr(0, kMaxLeaseName);
  options.ask.token = random_token();
  if (options.log_level != log::Level::detail) options.log_level = log::Level::error;
  return {};
}

Status check_companions(const Options& options) {
  if (options.leases.file.empty() && (options.leases.longest || !options.leases.reset.empty()))
    return error("--max-lease and --reset need --leases");
  if (options.leases.longest == 0s) return error("--max-lease must be above 0");
  if (options.tls && options.keys.empty()) return error("--tls needs --keys");
  if (!options.listen_tls.empty() && options.keys.empty())
    return error("--listen-tls needs --keys");
  if (!options.device_ports && options.listen_tls.empty() && !options.keys.empty())
    return error("--keys needs --device-ports or --listen-tls");
  if (!options.device_ports && options.tls)
    return error("--tls is for --device-ports; --listen-tls needs no such flag");
  if (!options.device_ports && !options.port_map.empty()) {
    return error("--port-map needs --device-ports");
  }
  return {};
}

Status fill_in_defaults(Options& options) {
  if (options.listen.empty()) options.listen = {{SocketSpec::Kind::tcp, "127.0.0.1", 5038}};
  if (!options.own && options.upstreams.empty())
    std::ignore = apply_flag(options, "--upstream", "127.0.0.1:5037");
  if (options.own) {
    if (std::ranges::count(options.upstreams, kOwnLab, &Destination::lab) > 0)
      return error("the name {} is taken by -u", kOwnLab);
    options.upstreams.insert(options.upstreams.begin(), *options.own);
  }
  if (options.device_host.name.empty() && options.listen.front().kind == SocketSpec::Kind::tcp) {
    options.device_host = options.listen.front();
  }
  if (options.allow.empty()) {
    for (std::string_view network : kPrivateNetworks)
      options.allow.push_back(*Network::parse(network));
  }
  return {};
}

}  // namespace

Result<Options> parse_options(std::span<const std::string_view> arguments) {
  Options options;
  if (!arguments.empty() && (arguments.front() == "run" || arguments.front() == "devices")) {
    options.action = arguments.front() == "run" ? Options::Action::run : Options::Action::devices;
    arguments = arguments.subspan(1);
  }
  while (!arguments.empty()) {
    if (options.action == Options::Action::run &&
        (arguments.front() == "--" || !arguments.front().starts_with('-'))) {
      options.command.assign(arguments.begin() + (arguments.front() == "--" ? 1 : 0),
                             arguments.end());
      break;
    }
    if (auto taken = take_flag(options, arguments); !taken) return taken.error();
  }
  if (options.action != Options::Action::serve && !options.help && !options.version) {
    if (auto filled = fill_in_for_client(options); !filled) return filled.error();
  }
  if (auto sound = check_companions(options); !sound) return sound.error();
  if (auto filled = fill_in_defaults(options); !filled) return filled.error();
  return options;
}

}  // namespace adbproxy
