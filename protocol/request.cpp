#include "protocol/request.h"

#include <array>
#include <utility>

namespace adbproxy {
namespace {

using Kind = Request::Kind;
using By = Selector::By;

// Each kind's names. One that ends in `*` is a prefix. The first match counts.
constexpr auto kHostCommands = std::to_array<std::pair<std::string_view, Kind>>({
    {"tport:*", Kind::tport},
    {"transport*", Kind::pick},
    {"version", Kind::version},
    {"kill", Kind::kill},
    {"forward:*,killforward:*,killforward-all,list-forward", Kind::forward},
    {"disconnect,disconnect:,reconnect-offline", Kind::drop_all},
    {"connect:*,disconnect:*,pair:*,emulator:*,reconnect,attach,detach", Kind::manage},
    {"adbproxy:*", Kind::own},
});

Kind kind_of(std::string_view command) {
  auto fits = [&](std::string_view name) {
    return name.ends_with('*') ? command.starts_with(cut(name, '*').first) : command == name;
  };
  for (auto [names, kind] : kHostCommands) {
    if (any_item(names, fits)) return kind;
  }
  return Kind::host;
}

// The colon that ends a serial of the form [tcp:|udp:][vsock:]HOST[:PORT], or npos.
size_t end_of_address(std::string_view text) {
  std::string_view rest = text;
  if (!consume(rest, "tcp:")) consume(rest, "udp:");
  consume(rest, "vsock:");
  size_t start = text.size() - rest.size();
  size_t end = text.find(':', start);
  if (rest.starts_with('[') && contains(rest, "]")) {
    end = text.find(']', start) + 1;
    if (!text.substr(end).starts_with(':')) return npos;
  }
  if (end == npos) return npos;
  size_t after_port = text.find_first_not_of("0123456789", end + 1);
  return after_port != npos && text[after_port] == ':' ? after_port : end;
}

size_t end_of_serial(std::string_view text) {
  for (std::string_view form : {"usb:", "product:", "model:", "device:", "localfilesystem:"}) {
    if (text.starts_with(form)) return text.find(':', form.size());
  }
  // NAME.[IPv6]:PORT is one of our names. A server would look for its command among the digits.
  size_t bracket = text.find(".[");
  size_t closing =
      bracket == npos ? npos : text.find_first_not_of("0123456789abcdef:.", bracket + 2);
  if (bracket < text.find(':') && closing != npos && text[closing] == ']') {
    size_t end = end_of_address(text.substr(bracket + 1));
    if (end != npos) return bracket + 1 + end;
  }
  return end_of_address(text);
}

Result<Request> split_serial(std::string_view text) {
  size_t end = end_of_serial(text);
  if (end == npos || end + 1 == text.size()) return error("host-serial: needs SERIAL:COMMAND");
  // adb 29 does not know this form of serial, and finds its command at an earlier colon.
  if (text.starts_with("localfilesystem:") &&
      kind_of(text.substr(end_of_address(text) + 1)) != Kind::host) {
    return error("adb versions disagree on where this serial ends");
  }
  return Request{Kind::host, {By::serial, std::string(text.substr(0, end))}, text.substr(end + 1)};
}

// To the server, a transport id of 0 is none.
Result<Request> split_prefix(std::string_view text) {
  if (consume(text, "host:")) return Request{Kind::host, {}, text};
  if (consume(text, "host-usb:")) return Request{Kind::host, {By::usb}, text};
  if (consume(text, "host-local:")) return Request{Kind::host, {By::local}, text};
  if (consume(text, "host-serial:")) return split_serial(text);
  if (consume(text, "host-transport-id:")) {
    auto [digits, command] = cut(text, ':');
    auto id = parse_number<uint64_t>(digits);
    if (!id) return error("host-transport-id: needs NUMBER:COMMAND");
    return Request{Kind::host, *id == 0 ? Selector{} : Selector::of_id(*id), command};
  }
  if (consume(text, "reverse:")) return Request{Kind::reverse, {}, text};
  return Request{Kind::service, {}, text};
}

// A pick ignores the device type in its prefix. An id beats a serial, which beats a type.
Result<Selector> picked_by(std::string_view command, const Selector& prefix) {
  Selector selector = prefix.by == By::usb || prefix.by == By::local ? Selector{} : prefix;
  if (consume(command, "transport-id:")) {
    auto id = parse_number<uint64_t>(command);
    if (!id) return adb_error("invalid transport id");
    if (*id != 0) return Selector::of_id(*id);
    return selector.by == By::id ? Selector{} : selector;
  }
  if (selector.by == By::id) return selector;
  if (consume(command, "transport:") || consume(command, "tport:serial:")) {
    return Selector{By::serial, std::string(command)};
  }
  if (selector.by == By::serial) return selector;
  if (command == "transport-usb" || command == "tport:usb") return Selector{By::usb};
  if (command == "transport-local" || command == "tport:local") return Selector{By::local};
  return selector;
}

}  // namespace

std::string Selector::request() const {
  switch (by) {
    case By::usb: return "host:tport:usb";
    case By::local: return "host:tport:local";
    case By::serial: return "host:tport:serial:" + serial;
    case By::id: return fmt::format("host:transport-id:{}", id);
    default: return "host:tport:any";
  }
}

Result<Request> classify(std::string_view text) {
  if (text.empty()) return error("empty request");
  auto request = split_prefix(text);
  // In a device service NUL is data: abb separates its arguments with it. In anything else, parts
  // of the server stop at a NUL while others read on.
  if (!request || request->kind == Kind::service) return request;
  if (text.find('\0') != npos) return error("request contains a NUL byte");
  if (request->kind == Kind::reverse) return request;
  if (request->command.empty()) return error("host request without a command");
  // Google's builds of the server abort on these.
  if (std::string_view pairing = request->command; consume(pairing, "pair:")) {
    auto [code, address] = cut(pairing, ':');
    if (code.empty()) return error("the pairing code is empty");
    if (address.empty()) return error("the address to pair with is empty");
  }

  request->kind = kind_of(request->command);
  if (request->kind == Kind::pick || request->kind == Kind::tport) {
    auto selector = picked_by(request->command, request->selector);
    if (!selector) return selector.error();
    request->selector = *selector;
  }
  return request;
}

bool is_device_service(std::string_view text) {
  return !text.empty() && !text.starts_with("host") && !text.starts_with("reverse:");
}

bool is_shell_v2(std::string_view service) {
  auto [name, options] = cut(cut(service, ':').first, ',');
  return name == "abb" || (name == "shell" && list_has(options, "v2"));
}

}  // namespace adbproxy
