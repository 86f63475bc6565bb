#include "proxy/core/server/options.h"

#include <utility>

#include "protocol/text.h"

namespace adbproxy {
namespace {

using Value = std::string_view;

// Who may connect without --allow. The last is where VPNs such as Tailscale put their hosts.
constexpr Value kPrivateNetworks =
    "127.0.0.0/8 ::1 10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 fc00::/7 169.254.0.0/16 fe80::/10 "
    "100.64.0.0/10";

Status add_network(CoreOptions& options, std::vector<Network>& list, Value text) {
  if (text == "0.0.0.0" || text == "::")
    options.warnings.push_back(error("{0} is nobody; for everyone, write {0}/0", text));
  auto network = Network::parse(text);
  if (!network) return error("{}; expected the like of 10.0.0.0/8", network.error().text);
  list.push_back(*network);
  return {};
}

Status add_listen(CoreOptions& options, Value text) {
  if (text.starts_with(':'))
    options.warnings.push_back(
        error("-l {0} means this host only; for all, use -l 0.0.0.0{0}", text));
  auto address = parse_address_or_file(text);
  if (!address) return address.error();
  options.listen.push_back(*address);
  return {};
}

Status set_max_connections(CoreOptions& options, Value text) {
  options.max_connections = parse_number<size_t>(text);
  return options.max_connections > 0U ? Status{} : error("expected a number above 0");
}

}  // namespace

Value without_scheme(Value address) {
  if (consume(address, "tcp://") && address.ends_with('/')) address.remove_suffix(1);
  consume(address, "tcp:");
  return address;
}

bool has_port(Value address) {
  return contains(address, ":") ? !address.ends_with(']')
                                : address.find_first_not_of("0123456789") == npos;
}

Result<SocketSpec> parse_address(Value text) {
  text = without_scheme(text);
  if (contains(text, "://")) return error("this is a URL; give only HOST:PORT");
  if (text.find_first_of(", /@=*") != npos)
    return error("expected one HOST:PORT, such as 0.0.0.0:5038");
  auto spec = parse_host_port(text);
  if (spec) return spec;
  if (!has_port(text)) return error("the port is missing, as in {}:5038", text);
  return error("{}; expected HOST:PORT, [IPv6]:PORT or PORT", spec.error().text);
}

Result<SocketSpec> parse_address_or_file(Value text) {
  if (text.starts_with('/')) return error("a unix socket is written localfilesystem:{}", text);
  if (!text.starts_with("localfilesystem:")) return parse_address(text);
  auto spec = parse_socket_spec(text);
  auto address = Address::unix_socket(*spec);
  return address ? spec : address.error();
}

std::vector<Flag> core_flags(CoreOptions& options, std::function<Status(Value)> set_upstream) {
  auto networks = [&](std::vector<Network>& list) {
    return for_each_item(std::bind_front(add_network, std::ref(options), std::ref(list)));
  };
  auto log_level = [&](log::Level level) {
    return [&options, level](Value /*none*/) {
      options.log_level = level;
      options.quiet = options.quiet || level == log::Level::warn;
      return Status{};
    };
  };
  // clang-format off
  return {
      {"-l", "--listen", "ADDR", "where to serve adb clients; repeatable",
       std::bind_front(add_listen, std::ref(options))},
      {"-u", "--upstream", "ADDR", "the adb server, or the next adbproxy", std::move(set_upstream)},
      {"", "--allow", "CIDR", "who may connect (loopback and private networks)",
       networks(options.allow)},
      {"", "--admin", "CIDR", "who may stop the adb server or end any lease",
       networks(options.admin)},
      {"", "--lock", "", "connect and the like need --admin on loopback too",
       store_in(options.lock)},
      {"", "--max-connections", "N", "cap on open connections (from the file limit)",
       std::bind_front(set_max_connections, std::ref(options))},
      {"", "--hook", "PROGRAM", "run on each forward or reverse added or removed",
       store_in(options.hook)},
      {"", "--trace", "", "print each conversation, decoded", store_in(options.trace)},
      {"-v", "--verbose", "", "log a line for each connection", log_level(log::Level::detail)},
      {"-q", "--quiet", "", "log only warnings and errors", log_level(log::Level::warn)},
      {"-h", "--help", "", "print this text", store_in(options.help)},
      {"", "--version", "", "print the version", store_in(options.version)},
  };
  // clang-format on
}  // NOLINT(clang-analyzer-cplusplus.NewDeleteLeaks): it loses track inside std::function

void fill_in_core_defaults(CoreOptions& options) {
  if (options.listen.empty()) options.listen = {{SocketSpec::Kind::tcp, "127.0.0.1", 5038}};
  if (!options.allow.empty()) return;
  for (Value network : split(kPrivateNetworks, ' '))
    options.allow.push_back(*Network::parse(network));
}

}  // namespace adbproxy
