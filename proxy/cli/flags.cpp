// Each flag: its name, its help and how its value is read. Then what the flags mean together.
#include <unistd.h>

#include <bit>
#include <filesystem>

#include "proxy/cli/options.h"

namespace adbproxy {
namespace {

using Value = std::string_view;

// Who may connect without --allow. The last is where VPNs such as Tailscale put their hosts.
constexpr std::array kPrivateNetworks = {
    "127.0.0.0/8",    "::1",       "10.0.0.0/8",   "172.16.0.0/12", "192.168.0.0/16", "fc00::/7",
    "169.254.0.0/16", "fe80::/10", "100.64.0.0/10"};

// Digits alone are a port.
bool has_port(Value address) {
  return contains(address, ":") ? !address.ends_with(']')
                                : address.find_first_not_of("0123456789") == npos;
}

Result<SocketSpec> parse_address(Value text) {
  consume(text, "tcp:");
  auto spec = parse_host_port(text);
  if (spec) return spec;
  if (!has_port(text)) return error("the port is missing, as in {}:5038", text);
  if (contains(text, "://")) return error("this is a URL; give only HOST:PORT");
  return error("{}; expected HOST:PORT, [IPv6]:PORT or PORT", spec.error().text);
}

Result<SocketSpec> parse_address_or_file(Value text) {
  if (text.starts_with('/')) return error("a unix socket is written localfilesystem:{}", text);
  if (!text.starts_with("localfilesystem:")) return parse_address(text);
  auto spec = parse_socket_spec(text);
  auto address = Address::unix_socket(*spec);
  return address ? spec : address.error();
}

bool can_run(const std::string& program) {
  Value folders = contains(program, "/") ? "." : from_environment("PATH");
  return std::ranges::any_of(
      split(folders.empty() ? "/usr/bin:/bin" : folders, ':'), [&](Value in) {
        auto path = std::filesystem::path(in) / program;  // an absolute one stays as it is
        std::error_code unreadable;
        return access(path.c_str(), X_OK) == 0 &&
               std::filesystem::is_regular_file(path, unreadable);
      });
}

template <class T>
Status append(std::vector<T>& list, Result<T> item) {
  if (!item) return item.error();
  list.push_back(*item);
  return {};
}

template <class T, class From>
Status set(T& option, const From& value) {
  option = value;
  return {};
}

// For a flag that needs no check: it turns its option on, or gives it the text as typed.
template <auto option>
Status keep(Options& options, Value text) {
  if constexpr (std::is_same_v<decltype(option), bool Options::*>)
    return set(options.*option, true);
  else
    return set(options.*option, text);
}

Status add_listen(Options& options, Value text) {
  if (text.starts_with(':'))
    options.warnings.push_back(
        error("-l {0} means this host only; for all, use -l 0.0.0.0{0}", text));
  return append(options.listen, parse_address_or_file(text));
}

// Only a warning, since the program may be put there later.
Status set_program(Options& options, std::string& program, Value text) {
  program = text;
  const char* rule = "it must be the path of one executable file, with no arguments";
  if (!can_run(program)) options.warnings.push_back(error("cannot run '{}': {}", text, rule));
  return {};
}

// ADDR[#FINGERPRINT]. A missing port is 5039 with a fingerprint, and otherwise `plain_port`, if
// any.
Result<Destination> parse_destination(Value text, Value plain_port) {
  bool is_pinned = contains(text, "#") && !text.starts_with("localfilesystem:");
  std::string digits = is_pinned ? lowercase(cut(text, '#').second) : "";
  bool is_hex = digits.find_first_not_of("0123456789abcdef") == npos;
  if (is_pinned && (digits.size() < 32 || digits.size() > 64 || !is_hex))
    return error("a fingerprint is 32 to 64 hex digits; the lab logs its own when it starts");
  consume(text, "tcp:");
  std::string address(is_pinned ? cut(text, '#').first : text);
  Value port = is_pinned ? "5039" : plain_port;
  if (!has_port(address) && !port.empty()) append_item(address, ":", port);
  auto spec = parse_address_or_file(address);
  if (!spec) return spec.error();
  return Destination{address, *spec, {}, digits};
}

Status set_upstream(Options& options, Value text) {
  if (options.own)
    options.warnings.push_back(
        error("-u {} replaces -u {}; for several, use --lab", text, options.own->address));
  auto own = parse_destination(text, {});
  if (!own) return own.error();
  if (own->spec.kind == SocketSpec::Kind::tcp && own->spec.port == 0)
    return error("port 0 cannot be dialled");
  if (own->spec.name.empty()) own->address = fmt::format("127.0.0.1:{}", own->spec.port);
  return set(options.own, *own);
}

constexpr Value kLabNameRule =
    "up to 63 letters, digits, dots, - and _, and begins with a letter or digit but not with "
    "emulator-";

// It begins serials, which clients' parsers and adb's own selectors must still be able to read.
bool is_lab_name(Value name) {
  return !name.empty() && name.size() < 64 &&
         std::isalnum(static_cast<unsigned char>(name[0])) != 0 && !name.starts_with("emulator-") &&
         lowercase(name).find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789._-") == npos;
}

Status add_lab(Options& options, Value text) {
  auto [name, place] = contains(text, "=") ? cut(text, '=') : std::pair(Value(), text);
  auto lab = parse_destination(place, "5038");
  if (!lab) return lab.error();
  const std::string& host = lab->spec.name;
  if (host.empty() || lab->spec.port == 0)
    return error("expected [NAME=]HOST[:PORT][#FINGERPRINT]");
  // Without a name it goes by its host, and ::1 by 0--1.
  lab->lab = place != text ? std::string(name) : (host.starts_with(':') ? "0" : "") + host;
  if (place == text) std::ranges::replace(lab->lab, ':', '-');
  if (!is_lab_name(lab->lab)) return error("a lab's NAME has {}", kLabNameRule);
  if (std::ranges::count(options.upstreams, lab->lab, &Destination::lab) > 0)
    return error("two labs are called {}; give each its own name, as in --lab NAME=HOST", lab->lab);
  return append(options.upstreams, lab);
}

Status set_max_connections(Options& options, Value text) {
  options.max_connections = parse_number<size_t>(text);
  return options.max_connections > 0U ? Status{} : error("expected a number above 0");
}

Status set_device_ports(Options& options, Value text) {
  size_t dash = text.rfind('-');
  auto first = parse_address(text.substr(0, dash));
  auto last = dash == npos ? std::nullopt : parse_number<uint16_t>(text.substr(dash + 1));
  if (!first || !last || first->port == 0 || *last < first->port) {
    return error("expected [HOST:]FIRST-LAST, such as 6100-6199");
  }
  options.device_host = *first;
  options.device_ports = {first->port, *last};
  return {};
}

// Browsers send exactly SCHEME://HOST[:PORT], so anything else could never match.
Result<std::string> parse_origin(Value text) {
  size_t host = text.find("://");
  if (host == npos || host + 3 == text.size() ||
      text.find_first_of("/*?#, \r\n", host + 3) != npos) {
    return error("expected SCHEME://HOST[:PORT], with no path or wildcard");
  }
  std::string origin = lowercase(text);
  Value usual_port = origin.starts_with("https:") ? ":443" : ":80";
  if (origin.ends_with(usual_port)) origin.resize(origin.size() - usual_port.size());
  return origin;
}

Status set_time(std::optional<Duration>& option, Value text) {
  auto seconds = parse_seconds(text);
  return seconds ? set(option, *seconds * 1s) : error("expected a time such as 90s, 30m or 2h");
}

Status set_cache(Options& options, Value text) {
  options.cache = parse_size(text).value_or(0);
  return options.cache >= 1 << 20 ? Status{}
                                  : error("expected a size of 1M or more, such as 256M or 2G");
}

Status set_count(Options& options, Value text) {
  options.ask.count = parse_number<size_t>(text).value_or(0);
  bool fits = options.ask.count >= 1 && options.ask.count <= kMaxLeaseDevices;
  return fits ? Status{} : error("expected a number from 1 to {}", kMaxLeaseDevices);
}

// The actions that take a flag, as bits.
constexpr int kServe = 1;
constexpr int kRun = 2;
constexpr int kDevices = 4;
constexpr int kAll = 7;
constexpr std::array kActionNames = {"adbproxy", "adbproxy run", "adbproxy devices"};

struct Flag {
  int actions;
  std::string_view letter;
  std::string_view name;
  std::string_view value;  // empty if it takes none
  std::string_view help;
  Status (*apply)(Options&, Value);
};

// clang-format off
constexpr auto kFlags = std::to_array<Flag>({
    {kAll, "", "--lab", "[NAME=]HOST[:PORT][#FINGERPRINT]",
     "a host with devices; repeatable. run and devices also read ADBPROXY_LABS", add_lab},
    {kAll, "-u", "--upstream", "ADDR[#FINGERPRINT]", "an adb server, or another adbproxy (127.0.0.1:5037)",
     set_upstream},
    {kAll, "", "--identity", "FILE", "our private key for TLS links (~/.android/adbkey)",
     keep<&Options::identity_file>},
    {kAll, "-v", "--verbose", "", "log a line for each connection",
     [](Options& o, Value) { return set(o.log_level, log::Level::detail); }},
    {kAll, "-q", "--quiet", "", "log only warnings and errors",
     [](Options& o, Value) { return o.quiet = true, set(o.log_level, log::Level::warn); }},
    {kAll, "-h", "--help", "", "print this text", keep<&Options::help>},
    {kAll, "", "--version", "", "print the version", keep<&Options::version>},

    {kServe | kRun, "-l", "--listen", "ADDR",
     "where to serve adb clients; repeatable (127.0.0.1:5038; for run, a free port)", add_listen},
    {kServe | kRun, "", "--allow", "CIDR", "who may connect; repeatable (loopback and private networks)",
     [](Options& o, Value v) { return append(o.allow, Network::parse(v)); }},
    {kServe | kRun, "", "--trace", "", "print each conversation, decoded", keep<&Options::trace>},

    {kServe, "", "--admin", "CIDR", "who may stop the adb server, drop devices or end leases; repeatable",
     [](Options& o, Value v) { return append(o.admin, Network::parse(v)); }},
    {kServe, "", "--lock", "", "connect, disconnect, pair and the like need --admin too",
     keep<&Options::lock>},
    {kServe, "", "--listen-tls", "ADDR", "serve adbproxies that hold a key in --keys, encrypted",
     [](Options& o, Value v) { return append(o.listen_tls, parse_address(v)); }},
    {kServe, "", "--leases", "FILE", "grant leases, and keep them in FILE across restarts",
     [](Options& o, Value v) { return set(o.leases.file, v); }},
    {kServe, "", "--max-lease", "TIME", "the longest lease (no limit)",
     [](Options& o, Value v) { return set_time(o.leases.longest, v); }},
    {kServe, "", "--reset", "PROGRAM", "readies a device for its next holder",
     [](Options& o, Value v) { return set_program(o, o.leases.reset, v); }},
    {kServe, "", "--cache", "SIZE", "keep this much of what linked clients upload, such as 256M",
     set_cache},
    {kServe, "", "--max-connections", "N", "cap on open connections (from the file limit)",
     set_max_connections},
    {kServe, "", "--hook", "PROGRAM", "run on each forward or reverse added or removed",
     [](Options& o, Value v) { return set_program(o, o.hook, v); }},
    {kServe, "", "--device-ports", "[HOST:]FIRST-LAST", "one `adb connect` port for each device",
     set_device_ports},
    {kServe, "", "--port-map", "FILE", "keeps each serial's port across restarts",
     keep<&Options::port_map>},
    {kServe, "", "--keys", "FILE", "adb public keys that may use the device ports and the TLS port",
     keep<&Options::keys>},
    {kServe, "", "--tls", "", "encrypt the device ports; needs --keys", keep<&Options::tls>},
    {kServe, "", "--origin", "ORIGIN", "web origin that may use WebSockets and /status; repeatable",
     [](Options& o, Value v) { return append(o.origins, parse_origin(v)); }},

    {kRun, "", "--want", "KEY=VALUE", "serial, lab, model, sdk, abi or a property; repeatable",
     [](Options& o, Value v) { return add_wants(o.ask.wants, v); }},
    {kRun, "-n", "--count", "N", "how many devices, all from one lab (1)", set_count},
    {kRun, "", "--wait", "TIME", "how long to queue (as long as matching devices exist)",
     [](Options& o, Value v) { return set_time(o.wait, v); }},
    {kRun, "", "--name", "TEXT", "the job's label (USER@HOST)",
     [](Options& o, Value v) { return set(o.ask.name, v.substr(0, kMaxLeaseName)); }},

    {kDevices, "", "--json", "", "print JSON in place of a table", keep<&Options::json>},
});
// clang-format on

// Takes one flag and its value off the front of `arguments`.
Status take_flag(Options& options, std::span<const Value>& arguments) {
  Value argument = arguments.front();
  arguments = arguments.subspan(1);
  bool is_long = argument.starts_with("--");
  Value name = is_long ? cut(argument, '=').first : argument.substr(0, 2);
  const auto* flag = std::ranges::find(kFlags, name, is_long ? &Flag::name : &Flag::letter);
  if (name.empty() || flag == kFlags.end()) return error("unknown option '{}'", argument);
  if ((flag->actions & 1 << static_cast<int>(options.action)) == 0) {
    return error("{} is an option of `{}`", name,
                 kActionNames[std::countr_zero<unsigned>(flag->actions)]);
  }

  Value value = is_long ? cut(argument, '=').second : argument.substr(2);
  if (flag->value.empty() && name != argument) return error("{} takes no value", name);
  if (!flag->value.empty() && name == argument && !arguments.empty()) {
    value = arguments.front();
    arguments = arguments.subspan(1);
  }
  if (!flag->value.empty() && value.empty()) return error("{} needs {}", name, flag->value);
  Status applied = flag->apply(options, value);
  return applied ? applied : error("{} {}: {}", name, value, applied.error().text);
}

// For run and devices.
Status fill_in_for_client(Options& options) {
  if (!options.own && options.upstreams.empty()) {
    std::string labs(from_environment("ADBPROXY_LABS"));
    std::ranges::replace_if(
        labs, [](char c) { return c == ',' || c == '\t' || c == '\r' || c == '\n'; }, ' ');
    for (std::string_view lab : split(labs, ' ')) {
      if (auto added = add_lab(options, lab); !added)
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
  if (!options.device_ports && !options.port_map.empty())
    return error("--port-map needs --device-ports");
  return {};
}

Status fill_in_defaults(Options& options) {
  if (options.listen.empty()) options.listen = {{SocketSpec::Kind::tcp, "127.0.0.1", 5038}};
  if (!options.own && options.upstreams.empty())
    std::ignore = set_upstream(options, "127.0.0.1:5037");
  if (options.own) {
    if (std::ranges::count(options.upstreams, kOwnLab, &Destination::lab) > 0)
      return error("the name {} is taken by -u", kOwnLab);
    options.upstreams.insert(options.upstreams.begin(), *options.own);
  }
  if (options.device_host.name.empty() && options.listen.front().kind == SocketSpec::Kind::tcp)
    options.device_host = options.listen.front();
  if (options.allow.empty()) {
    for (std::string_view network : kPrivateNetworks)
      options.allow.push_back(*Network::parse(network));
  }
  return {};
}

}  // namespace

std::string_view from_environment(const char* name) {
  const char* value = std::getenv(name);
  return value == nullptr ? "" : value;
}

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

std::string usage() {
  std::string text =
      R"(Usage: adbproxy [OPTION]...                     share devices, or use those of labs
       adbproxy run [OPTION]... [-- COMMAND]...  lease devices while a command or a shell runs
       adbproxy devices [OPTION]...              show the labs' devices, holders and queue

Examples:
  adbproxy -l 0.0.0.0:5038 -u 127.0.0.1:5037     on a lab host, in front of its adb server
  adbproxy -l 5037 --lab east --lab west         on a client, for plain adb to see both labs
  adbproxy run --lab east --want sdk=34.. -- ./gradlew connectedCheck
)";
  const std::map<int, Value> groups = {{kAll, "Options"},
                                       {kServe | kRun, "For run, and without a command"},
                                       {kServe, "Without a command"},
                                       {kRun, "For run"},
                                       {kDevices, "For devices"}};
  std::string_view heading;
  for (const Flag& flag : kFlags) {
    std::string_view group = groups.at(flag.actions);
    if (std::exchange(heading, group) != group) text += fmt::format("\n{}:\n", group);
    std::string form = fmt::format("{:2}{} {} {}", flag.letter, flag.letter.empty() ? ' ' : ',',
                                   flag.name, flag.value);
    text +=
        fmt::format("  {}\n          {}\n", form.erase(form.find_last_not_of(' ') + 1), flag.help);
  }
  return text + R"(
ADDR is HOST:PORT, [IPv6]:PORT, PORT or localfilesystem:PATH. TIME is 90s, 30m, 2h or seconds.
A hook that logs each rule: echo "$1 $2 $ADBPROXY_SERIAL $ADBPROXY_LOCAL" >> /tmp/rules
See adbproxy(1).
)";
}

}  // namespace adbproxy
