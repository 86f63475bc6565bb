#include "proxy/lab/cli/options.h"

#include <algorithm>
#include <array>
#include <bit>
#include <tuple>

#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/server/flags.h"
#include "proxy/core/server/options.h"
#include "proxy/lab/cli/flags.h"
#include "proxy/lab/common/names.h"
#include "proxy/lab/lease/messages.h"

namespace adbproxy {
namespace {

using Value = std::string_view;

// For each action, around its flags. All but the first fit a screen of 24 by 80.
constexpr std::array kHelps = {
    R"(Usage: adbproxy [OPTION]...      share devices, or use those of labs
       adbproxy run --help       lease devices while a command runs
       adbproxy attach --help    add a lab's device to your own adb server
       adbproxy devices --help   show the labs' devices, holders and queue

{}
On a lab host:             adbproxy -l 0.0.0.0:5038 -u 127.0.0.1:5037
For plain adb to see labs: adbproxy -l 5037 --lab east,west
ADDR is HOST:PORT, [IPv6]:PORT, PORT or localfilesystem:PATH. See adbproxy(1).
)",
    R"(Usage: adbproxy run [OPTION]... [-- COMMAND]...
Leases devices while COMMAND or a shell runs. ADBPROXY_LABS stands for --lab.

{}
  adbproxy run --lab east --want sdk=34+ --wait 30m -- ./gradlew connectedCheck
It exits as COMMAND did, or with 75 if the lab fails it. See adbproxy-run(1).
)",
    R"(Usage: adbproxy devices [OPTION]...
Shows the devices, holders and queue of --lab, of ADBPROXY_LABS or of this host.

{}
  adbproxy devices --lab east,west
)",
    R"(Usage: adbproxy attach [OPTION]...
Leases devices and connects your own adb server to them, until Ctrl-C or
`adb disconnect`. ADBPROXY_LABS stands for --lab.

{}
  adbproxy attach --lab east --want 'model=Pixel*' --keep 4h
It prints each device's serial once that is online. See adbproxy-desk(7).
)"};

// For run, attach and devices.
Status fill_in_for_client(Options& options, FlagReader& flags) {
  if (!options.own && options.upstreams.empty()) {
    Value labs = trim(from_environment("ADBPROXY_LABS"));
    if (labs.empty() && (options.action & kLeasing) != 0)
      return error("name a lab with --lab, or in ADBPROXY_LABS");
    Status added = labs.empty() ? flags.apply("--upstream", "", kThisHost)
                                : flags.apply("--lab", "ADBPROXY_LABS", labs);
    if (!added) return added;
  }
  Value program = options.command.empty() ? from_environment("SHELL") : options.command.front();
  if (Status harmless = refuse_private_key("the command's name", program); !harmless)
    return harmless;
  if (options.retries > 0 && options.command.empty()) return error("--retry needs a command");
  if (options.action == kAttach && options.listen.size() > 1)
    return error("attach takes one -l; further devices get the ports after it");
  options.connects_server = options.listen.empty();
  if (options.listen.empty()) options.listen = {{SocketSpec::Kind::tcp, "127.0.0.1", 0}};
  if (options.listen.front().kind != SocketSpec::Kind::tcp)
    return error("a job's first -l must be a TCP port");
  if (options.ask.name.empty()) options.ask.name = user_at_host().substr(0, kMaxLeaseName);
  options.ask.token = random_token();
  options.ask.job = random_token().substr(0, 16);
  options.consoles = options.action == kRun;
  if (options.log_level != log::Level::detail) options.log_level = log::Level::warn;
  return {};
}

Status check_companions(const Options& options) {
  const LeaseSettings& leases = options.leases;
  if (leases.file.empty() && (leases.longest || !leases.reset.empty()))
    return error("--max-lease and --reset need --leases");
  if (leases.file.empty() && (!leases.check.empty() || !leases.labels.empty()))
    return error("--check and --labels need --leases");
  if (leases.file.empty() && !leases.recover.empty()) return error("--recover needs --leases");
  if (options.leases.longest == 0s) return error("--max-lease must be above 0");
  if (options.consoles && (!options.leases.file.empty() || !options.port_map.empty()))
    return error("--consoles is for a desk; with --leases or --port-map, names must not change");
  if (options.tls && options.keys.empty()) return error("--tls needs --keys");
  if (options.listen_tls.empty() && std::ranges::any_of(options.upstreams, &Destination::joins))
    return error("a lab without an address joins a hub, which needs --listen-tls");
  if (!options.listen_tls.empty() && options.keys.empty())
    return error("--listen-tls needs --keys");
  if (!options.device_ports && options.listen_tls.empty() && !options.keys.empty())
    return error("--keys needs --device-ports or --listen-tls");
  if (!options.device_ports && options.tls)
    return error("--tls is for --device-ports; --listen-tls needs no such flag");
  if (!options.device_ports && !options.port_map.empty())
    return error("--port-map needs --device-ports");
  return {};
}

bool is_on_this_host(const SocketSpec& spec) {
  if (spec.kind != SocketSpec::Kind::tcp || spec.name.empty()) return true;
  auto ip = Ip::parse(spec.name);
  return ip ? ip->is_loopback() : lowercase(spec.name) == "localhost";
}

// A proxy that brings another host's devices to this host's tools, and to nobody who would keep
// their names. Those tools dial an emulator's console on this host.
bool is_desk(const Options& options) {
  auto is_elsewhere = [](const Destination& each) { return !is_on_this_host(each.spec); };
  return options.action == kServe && options.leases.file.empty() && !options.device_ports &&
         options.listen_tls.empty() && options.hubs.empty() &&
         std::ranges::all_of(options.listen, is_on_this_host) &&
         std::ranges::any_of(options.upstreams, is_elsewhere);
}

Status fill_in_defaults(Options& options, FlagReader& flags) {
  bool is_variable_set = !trim(from_environment("ADBPROXY_LABS")).empty();
  if (options.action == kServe && is_variable_set && options.upstreams.empty())
    options.warnings.push_back(
        error("only run, attach and devices read ADBPROXY_LABS; give it to --lab"));
  options.only_shows = !options.keys.empty() && options.allow.empty();
  fill_in_core_defaults(options);
  if (!options.own && options.upstreams.empty())
    std::ignore = flags.apply("--upstream", "", kUsualUpstream);
  if (options.own) {
    if (std::ranges::count(options.upstreams, kOwnLab, &Destination::lab) > 0)
      return error("the name {} is taken by -u", kOwnLab);
    options.upstreams.insert(options.upstreams.begin(), *options.own);
  }
  options.consoles = options.consoles || is_desk(options);
  if (options.device_host.name.empty() && options.listen.front().kind == SocketSpec::Kind::tcp)
    options.device_host = options.listen.front();
  return {};
}

}  // namespace

Action action_named(std::string_view word) {
  if (word == "run") return kRun;
  if (word == "attach") return kAttach;
  return word == "devices" ? kDevices : kServe;
}

Result<Options> parse_options(std::span<const std::string_view> arguments) {
  Options options;
  options.help = !arguments.empty() && arguments.front() == "help";
  if (options.help) arguments = arguments.subspan(1);
  if (!arguments.empty()) options.action = action_named(arguments.front());
  if (options.action != kServe) arguments = arguments.subspan(1);
  FlagReader flags = flags_for(options);
  while (!arguments.empty()) {
    if (options.action == kRun &&
        (arguments.front() == "--" || !arguments.front().starts_with('-'))) {
      options.command.assign(arguments.begin() + (arguments.front() == "--" ? 1 : 0),
                             arguments.end());
      break;
    }
    if (action_named(trim(arguments.front())) != kServe)
      return error("`{}` must come first, before the options", trim(arguments.front()));
    if (auto taken = flags.take(arguments); !taken) return taken.error();
  }
  if (options.action != kServe && !options.help && !options.version) {
    if (auto filled = fill_in_for_client(options, flags); !filled) return filled.error();
  }
  if (auto sound = check_companions(options); !sound) return sound.error();
  if (auto filled = fill_in_defaults(options, flags); !filled) return filled.error();
  return options;
}

std::string usage(Action action) {
  constexpr auto kHeadings = std::to_array<std::pair<Value, Value>>({
      {"  -l, --listen ", "The proxy:\n"},
      {"      --lab ", "\nOther labs, hubs and keys:\n"},
      {"      --leases ", "\nLeases, for run and attach:\n"},
      {"      --console-token ", "\nEmulators, uploads and device ports:\n"},
  });
  Options options;
  options.action = action;
  std::string flags = flags_for(options).help();
  for (auto [first_flag, heading] : kHeadings) {
    if (action == kServe) flags.insert(flags.find(first_flag), heading);
  }
  return fmt::format(fmt::runtime(kHelps.at(std::countr_zero<unsigned>(action))), flags);
}

}  // namespace adbproxy
