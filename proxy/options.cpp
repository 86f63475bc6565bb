#include "proxy/options.h"

#include <unistd.h>

#include <algorithm>
#include <filesystem>

#include "protocol/text.h"

namespace adbproxy {
namespace {

using Value = std::string_view;

constexpr std::array kPrivateNetworks = {
    "127.0.0.0/8",    "::1",       "10.0.0.0/8",   "172.16.0.0/12", "192.168.0.0/16", "fc00::/7",
    "169.254.0.0/16", "fe80::/10", "100.64.0.0/10"};

Result<SocketSpec> parse_address(Value text) {
  consume(text, "tcp:");
  auto spec = parse_host_port(text);
  if (spec) return spec;
  if (text.ends_with(']') ||
      (!contains(text, ":") && text.find_first_not_of("0123456789") != npos)) {
    return error("the port is missing, as in {}:5038", text);
  }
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
  auto is_program = [](const std::string& path) {
    std::error_code unreadable;
    return access(path.c_str(), X_OK) == 0 && std::filesystem::is_regular_file(path, unreadable);
  };
  if (contains(program, "/")) return is_program(program);
  const char* folders = std::getenv("PATH");
  return std::ranges::any_of(
      split(folders == nullptr ? "/usr/bin:/bin" : folders, ':'),
      [&](Value folder) { return is_program(fmt::format("{}/{}", folder, program)); });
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

Status add_listen(Options& options, Value text) {
  if (text.starts_with(':')) {
    options.warnings.push_back(
        fmt::format("-l {0} means this host only; for all, use -l 0.0.0.0{0}", text));
  }
  return append(options.listen, parse_address_or_file(text));
}

Status set_program(Options& options, std::string& program, Value text) {
  program = text;
  if (!can_run(program)) {
    options.warnings.push_back(fmt::format(
        "cannot run '{}': it must be the path of one executable file, with no arguments", text));
  }
  return {};
}

Status set_upstream(Options& options, Value text) {
  if (options.own) {
    options.warnings.push_back(
        fmt::format("-u {} replaces -u {}; for several, use --lab", text, options.own->address));
  }
  auto spec = parse_address_or_file(text);
  if (!spec) return spec.error();
  if (spec->kind == SocketSpec::Kind::tcp && spec->port == 0)
    return error("port 0 cannot be dialled");
  consume(text, "tcp:");
  options.own = {spec->name.empty() ? fmt::format("127.0.0.1:{}", spec->port) : std::string(text),
                 *spec};
  return {};
}

// It begins serials, which clients' parsers and adb's own selectors must still be able to read.
bool is_lab_name(Value name) {
  return !name.empty() && name.size() < 64 &&
         std::isalnum(static_cast<unsigned char>(name[0])) != 0 && !name.starts_with("emulator-") &&
         lowercase(name).find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789._-") == npos;
}

Status add_lab(Options& options, Value text) {
  auto [name, address] = contains(text, "=") ? cut(text, '=') : std::pair(Value(), text);
  std::string with_port(address);
  consume(address, "tcp:");
  if (address.ends_with(']') || !contains(address, ":")) with_port += ":5038";
  auto spec = parse_address(with_port);
  if (!spec) return spec.error();
  if (spec->name.empty() || spec->port == 0 || parse_number<int>(spec->name))
    return error("expected [NAME=]HOST[:PORT]");
  Destination lab{with_port, *spec, std::string(name)};
  if (!contains(text, "=")) {
    lab.lab = spec->name.starts_with(':') ? '0' + spec->name : spec->name;
    std::ranges::replace(lab.lab, ':', '-');
  }
  if (!is_lab_name(lab.lab)) {
    return error(
        "a lab's NAME has up to 63 letters, digits, dots, - and _, and begins with a letter or "
        "digit but not with emulator-");
  }
  if (std::ranges::count(options.upstreams, lab.lab, &Destination::lab) > 0) {
    return error("two labs are called {}; give each its own name, as in --lab NAME=HOST", lab.lab);
  }
  options.upstreams.push_back(lab);
  return {};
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

struct Flag {
  std::string_view letter;
  std::string_view name;
  std::string_view value;  // empty if it takes none
  std::string_view help;
  Status (*apply)(Options&, Value);
};

// clang-format off
constexpr auto kFlags = std::to_array<Flag>({
    {"-l", "--listen", "ADDR", "where to serve adb clients; repeatable (127.0.0.1:5038)",
     add_listen},
    {"-u", "--upstream", "ADDR", "an adb server, or another adbproxy (127.0.0.1:5037)",
     set_upstream},
    {"", "--lab", "[NAME=]HOST[:PORT]", "a lab whose devices join the list; repeatable", add_lab},
    {"", "--allow", "CIDR", "who may connect; repeatable (loopback and private networks)",
     [](Options& o, Value v) { return append(o.allow, Network::parse(v)); }},
    {"", "--admin", "CIDR", "who may stop the adb server or drop all devices; repeatable",
     [](Options& o, Value v) { return append(o.admin, Network::parse(v)); }},
    {"", "--lock", "", "connect, disconnect, pair and the like need --admin too",
     [](Options& o, Value) { return set(o.lock, true); }},
    {"", "--max-connections", "N", "cap on open connections (from the file limit)",
     set_max_connections},
    {"", "--hook", "PROGRAM", "run on each forward or reverse added or removed",
     [](Options& o, Value v) { return set_program(o, o.hook, v); }},
    {"", "--device-ports", "[HOST:]FIRST-LAST", "one `adb connect` port for each device",
     set_device_ports},
    {"", "--port-map", "FILE", "keeps each serial's port across restarts",
     [](Options& o, Value v) { return set(o.port_map, v); }},
    {"", "--keys", "FILE", "adb public keys that may use the device ports",
     [](Options& o, Value v) { return set(o.keys, v); }},
    {"", "--tls", "", "encrypt the device ports; needs --keys",
     [](Options& o, Value) { return set(o.tls, true); }},
    {"", "--origin", "ORIGIN", "web origin that may use WebSockets and /status; repeatable",
     [](Options& o, Value v) { return append(o.origins, parse_origin(v)); }},
    {"", "--trace", "", "print each conversation, decoded",
     [](Options& o, Value) { return set(o.trace, true); }},
    {"-v", "--verbose", "", "log a line for each connection",
     [](Options& o, Value) { return set(o.log_level, log::Level::detail); }},
    {"-q", "--quiet", "", "log only warnings and errors",
     [](Options& o, Value) { return set(o.log_level, log::Level::warn); }},
    {"-h", "--help", "", "print this text",
     [](Options& o, Value) { return set(o.help, true); }},
    {"", "--version", "", "print the version",
     [](Options& o, Value) { return set(o.version, true); }},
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

}  // namespace

Result<Options> parse_options(std::span<const std::string_view> arguments) {
  Options options;
  while (!arguments.empty()) {
    if (auto taken = take_flag(options, arguments); !taken) return taken.error();
  }
  if (options.tls && options.keys.empty()) return error("--tls needs --keys");
  if (!options.device_ports && !options.keys.empty()) return error("--keys needs --device-ports");
  if (!options.device_ports && !options.port_map.empty()) {
    return error("--port-map needs --device-ports");
  }
  if (options.listen.empty()) options.listen = {{SocketSpec::Kind::tcp, "127.0.0.1", 5038}};
  if (!options.own && options.upstreams.empty())
    std::ignore = set_upstream(options, "127.0.0.1:5037");
  if (options.own) {
    if (std::ranges::count(options.upstreams, kOwnLab, &Destination::lab) > 0)
      return error("the name {} is taken by -u", kOwnLab);
    options.upstreams.insert(options.upstreams.begin(), *options.own);
  }
  if (options.device_host.name.empty() && options.listen.front().kind == SocketSpec::Kind::tcp) {
    options.device_host = options.listen.front();
  }
  if (options.allow.empty()) {
    for (Value network : kPrivateNetworks) options.allow.push_back(*Network::parse(network));
  }
  return options;
}

std::string usage() {
  std::string text =
      "Usage: adbproxy [OPTION]...\n"
      "Shares an adb server's devices with other hosts, forward and reverse included.\n\n";
  for (const Flag& flag : kFlags) {
    std::string form = fmt::format("{:2}{} {} {}", flag.letter, flag.letter.empty() ? ' ' : ',',
                                   flag.name, flag.value);
    text +=
        fmt::format("  {}\n          {}\n", form.erase(form.find_last_not_of(' ') + 1), flag.help);
  }
  return text + "\nADDR is HOST:PORT, [IPv6]:PORT, PORT or tcp:HOST:PORT. See adbproxy(1).\n";
}

}  // namespace adbproxy
