#include "proxy/lab/cli/flags.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cctype>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/server/options.h"
#include "proxy/lab/common/amounts.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/link/dialer.h"

namespace adbproxy {
namespace {

using Value = std::string_view;

template <class T>
Status append(std::vector<T>& list, Result<T> item) {
  if (!item) return item.error();
  list.push_back(*item);
  return {};
}

Status set(auto& option, const auto& value) {
  option = value;
  return {};
}

// ADDR[#FINGERPRINT]. A missing port is 5039 with a fingerprint, and otherwise `plain_port`, if
// any.
Result<Destination> parse_destination(Value text, Value plain_port) {
  bool is_pinned = contains(text, "#") && !text.starts_with("localfilesystem:");
  std::string digits = is_pinned ? lowercase(cut(text, '#').second) : "";
  if (digits.starts_with("sha256:")) digits.erase(0, digits.find(':'));
  std::erase(digits, ':');
  bool is_hex = digits.find_first_not_of("0123456789abcdef") == npos;
  if (is_pinned && (digits.size() < kLeastFingerprint || digits.size() > 64 || !is_hex))
    return error("a fingerprint is 32 to 64 hex digits, with no dots; a lab logs its own at start");
  std::string address(without_scheme(is_pinned ? cut(text, '#').first : text));
  if (is_pinned && address.empty())
    return Destination{.address = {}, .spec = {}, .fingerprint = digits, .joins = true};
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
  if (own->joins) return error("the address is missing");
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
  if (lab->joins ? name.empty() : host.empty() || lab->spec.port == 0)
    return error(
        "expected [NAME=]HOST[:PORT][#FINGERPRINT], or NAME=#FINGERPRINT for a lab that joins");
  auto has_its_key = [&](const Destination& other) {
    return other.joins &&
           other.fingerprint.starts_with(lab->fingerprint.substr(0, kLeastFingerprint));
  };
  if (lab->joins && std::ranges::any_of(options.upstreams, has_its_key))
    return error("two labs have this key; give each its own --identity");
  // Without a name it goes by its host, and ::1 by 0--1.
  lab->lab = place != text ? std::string(name) : (host.starts_with(':') ? "0" : "") + host;
  if (place == text) std::ranges::replace(lab->lab, ':', '-');
  if (!is_lab_name(lab->lab)) return error("a lab's NAME has {}", kLabNameRule);
  if (std::ranges::count(options.upstreams, lab->lab, &Destination::lab) > 0)
    return error("two labs are called {}; give each its own name, as in --lab NAME=HOST", lab->lab);
  return append(options.upstreams, lab);
}

Status add_hub(Options& options, Value text) {
  auto hub = parse_destination(text, {});
  if (!contains(text, "#") ||
      (hub && (hub->spec.name.empty() || hub->spec.port == 0 || hub->fingerprint.empty())))
    return error("expected HOST[:PORT]#FINGERPRINT, as the hub logs it at start");
  return append(options.hubs, hub);
}

Status set_device_ports(Options& options, Value text) {
  size_t dash = text.rfind('-');
  auto first = parse_address(text.substr(0, dash));
  auto last = dash == npos ? std::nullopt : parse_number<uint16_t>(text.substr(dash + 1));
  if (!first || !last || first->port == 0 || *last < first->port)
    return error("expected [HOST:]FIRST-LAST, such as 6100-6199");
  options.device_host = *first;
  options.device_ports = {first->port, *last};
  return {};
}

// Browsers send exactly SCHEME://HOST[:PORT], so anything else could never match.
Status add_origin(Options& options, Value text) {
  if (text.ends_with('/')) text.remove_suffix(1);
  size_t host = text.find("://");
  if (host == npos || host + 3 == text.size() || text.find_first_of("/*?#@", host + 3) != npos)
    return error("expected SCHEME://HOST[:PORT], with no path or wildcard");
  std::string origin = lowercase(text);
  Value usual_port = origin.starts_with("https:") ? ":443" : ":80";
  if (origin.ends_with(usual_port)) origin.resize(origin.size() - usual_port.size());
  options.origins.insert(origin);
  return {};
}

Status set_time(std::optional<Duration>& option, Value text) {
  auto seconds = parse_seconds(text);
  return seconds ? set(option, *seconds * 1s)
                 : error("expected a time such as 90s, 30m, 1h30m or 1d");
}

Status set_cache(Options& options, Value text) {
  options.cache = parse_size(text).value_or(0);
  return options.cache >= 1 << 20 ? Status{}
                                  : error("expected a size of 1M or more, such as 256M or 1.5G");
}

Status set_count(Options& options, Value text) {
  options.ask.count = parse_number<size_t>(text).value_or(0);
  bool fits = options.ask.count >= 1 && options.ask.count <= kMaxLeaseDevices;
  return fits ? Status{} : error("expected a number from 1 to {}", kMaxLeaseDevices);
}

Status set_retries(Options& options, Value text) {
  constexpr size_t kMost = 100;
  options.retries = parse_number<size_t>(text).value_or(SIZE_MAX);
  return options.retries <= kMost ? Status{} : error("expected a number from 0 to {}", kMost);
}

constexpr unsigned kAll = kServe | kLeasing | kDevices;
constexpr std::array kActionNames = {"adbproxy", "adbproxy run", "adbproxy devices",
                                     "adbproxy attach"};

// The actions that take a flag of the core's.
unsigned actions_of(const Flag& flag) {
  if (list_has("--upstream,--verbose,--quiet,--help,--version", flag.name)) return kAll;
  return list_has("--listen,--allow,--trace", flag.name) ? kServe | kLeasing : kServe;
}

// clang-format off
std::vector<std::pair<unsigned, Flag>> lab_flags(Options& o) {
  auto with = [&](auto apply) { return std::bind_front(apply, std::ref(o)); };
  auto time = [](auto& option) { return std::bind_front(set_time, std::ref(option)); };
  return {
    {kAll, {"", "--lab", "[NAME=]HOST[:PORT][#FINGERPRINT]", "a host with devices; repeatable",
            for_each_item(with(add_lab))}},
    {kAll, {"", "--identity", "FILE", "our private key for TLS (~/.android/adbkey)",
            store_in(o.identity_file)}},

    {kServe, {"", "--listen-tls", "ADDR", "serve adbproxies with a key in --keys, encrypted",
              [&](Value v) { return append(o.listen_tls, parse_address(v)); }}},
    {kServe, {"", "--join", "HOST[:PORT]#FINGERPRINT", "dial that hub, and serve it; repeatable",
              for_each_item(with(add_hub))}},
    {kServe, {"", "--keys", "FILE", "adb public keys for device ports and the TLS port",
              store_in(o.keys)}},
    {kServe, {"", "--leases", "FILE", "grant leases, and keep them in FILE",
              store_in(o.leases.file)}},
    {kServe, {"", "--max-lease", "TIME", "the longest lease (no limit)", time(o.leases.longest)}},
    {kServe, {"", "--reset", "PROGRAM", "readies a device for its next holder",
              store_in(o.leases.reset)}},
    {kServe, {"", "--check", "PROGRAM", "must pass just before a device is granted",
              store_in(o.leases.check)}},
    {kServe, {"", "--recover", "PROGRAM", "revives a device that is set aside or missing",
              store_in(o.leases.recover)}},
    {kServe, {"", "--labels", "FILE", "lines of a serial and its labels, or out-of-service",
              store_in(o.leases.labels)}},
    {kServe, {"", "--console-token", "FILE", "let jobs use `adb emu`; FILE has the console token",
              store_in(o.console_token)}},
    {kServe, {"", "--consoles", "", "name emulators as run does, also through a tunnel",
              store_in(o.consoles)}},
    {kServe, {"", "--cache", "SIZE", "keep this much of linked clients' uploads", with(set_cache)}},
    {kServe, {"", "--device-ports", "[HOST:]FIRST-LAST", "one `adb connect` port for each device",
              with(set_device_ports)}},
    {kServe, {"", "--port-map", "FILE", "keeps each serial's port across restarts",
              store_in(o.port_map)}},
    {kServe, {"", "--tls", "", "encrypt the device ports; needs --keys", store_in(o.tls)}},
    {kServe, {"", "--origin", "ORIGIN", "web origins that may use WebSockets and /status",
              for_each_item(with(add_origin))}},

    {kLeasing, {"", "--want", "KEY=VALUE", "serial, lab, model, sdk, abi, label or a property",
            [&](Value v) { return add_wants(o.ask.wants, v); }}},
    {kLeasing, {"-n", "--count", "N", "how many devices, all from one lab (1)", with(set_count)}},
    {kLeasing, {"", "--wait", "TIME", "how long to queue (while matching devices exist)",
            time(o.wait)}},
    {kLeasing, {"", "--keep", "TIME", "the lease outlasts a silence of this long (60s)", time(o.keep)}},
    {kRun, {"", "--retry", "N", "how often to run again after a fault of the lab (0)",
            with(set_retries)}},
    {kLeasing, {"", "--name", "TEXT", "the job's label (USER@HOST)",
            [&](Value v) { return set(o.ask.name, v.substr(0, kMaxLeaseName)); }}},

    {kDevices, {"", "--json", "", "print JSON in place of a table", store_in(o.json)}},
  };
}
// clang-format on

}  // namespace

FlagReader flags_for(Options& options) {
  std::vector<Flag> flags;
  auto add = [&](unsigned actions, Flag flag) {
    if ((actions & options.action) == 0)
      flag.other_command = kActionNames[std::countr_zero(actions)];
    if (options.action == kAttach && flag.name == "--listen")
      flag.help = "only serve the device there, for `adb connect`";
    flags.push_back(std::move(flag));
  };
  for (const Flag& flag : core_flags(options, std::bind_front(set_upstream, std::ref(options))))
    add(actions_of(flag), flag);
  for (const auto& [actions, flag] : lab_flags(options)) add(actions, flag);
  return {std::move(flags), options.warnings};
}

}  // namespace adbproxy
