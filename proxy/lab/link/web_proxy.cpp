#include "proxy/lab/link/web_proxy.h"

#include <algorithm>
#include <cstdint>
#include <utility>

#include "protocol/text.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/address.h"
#include "proxy/lab/common/digest.h"
#include "proxy/lab/common/http.h"
#include "proxy/lab/common/text_file.h"

namespace adbproxy {
namespace {

std::string_view either_case(const char* name) {
  std::string_view value = trim(from_environment(name));
  return value.empty() ? trim(from_environment(lowercase(name).c_str())) : value;
}

std::string authority_of(const SocketSpec& spec) {
  return fmt::format("{}:{}", contains(spec.name, ":") ? '[' + spec.name + ']' : spec.name,
                     spec.port);
}

bool exempts(std::string_view entry, const std::string& host, uint16_t port) {
  auto ip = Ip::parse(host);
  if (auto network = Network::parse(entry)) return ip && network->contains(*ip);
  auto with_port = contains(entry, ":") ? parse_host_port(entry) : error("no port");
  if (with_port && with_port->port != port) return false;
  if (with_port) entry = with_port->name;
  if (consume(entry, "[") && entry.ends_with(']')) entry.remove_suffix(1);
  if (entry == "*") return true;
  if (ip) return ip == Ip::parse(std::string(entry));
  consume(entry, "*");
  if (entry.starts_with('.')) return host.ends_with(entry);
  return host == entry || host.ends_with('.' + std::string(entry));
}

}  // namespace

bool is_exempt(std::string_view no_proxy, const SocketSpec& target) {
  std::string host = lowercase(target.name);
  auto ip = Ip::parse(host);
  if (target.kind != SocketSpec::Kind::tcp || target.is_own_port() || (ip && ip->is_loopback()))
    return true;
  std::string list = lowercase(no_proxy);
  return std::ranges::any_of(split_at_any(list, ", \t"), [&](std::string_view entry) {
    return exempts(entry, host, target.port);
  });
}

// No error repeats the text, since a password with an unescaped sign could be any part of it.
Result<WebProxy> WebProxy::parse(std::string_view text) {
  constexpr std::string_view kSchemeLetters = "abcdefghijklmnopqrstuvwxyz0123456789+";
  std::string scheme = lowercase(text.substr(0, text.find("://")));
  if (scheme.size() < text.size() && scheme.find_first_not_of(kSchemeLetters) == npos) {
    if (scheme != "http")
      return error("adbproxy lacks the scheme {}://, and speaks only to an http:// proxy", scheme);
    text.remove_prefix(scheme.size() + 3);
  }
  size_t at = text.rfind('@');
  std::string login = at == npos ? "" : from_hex_escapes(text.substr(0, at), "%");
  if (at != npos && !contains(text.substr(0, at), ":")) login += ':';
  std::string place(cut(text.substr(at + 1), '/').first);
  if (!contains(place, ":") || place.ends_with(']')) place += ":80";
  auto spec = parse_host_port(place);
  if (!spec || spec->name.empty() || spec->port == 0)
    return error("expected [http://][USER:PASSWORD@]HOST[:PORT]");
  return WebProxy{*spec, login};
}

Result<std::optional<WebProxy>> WebProxy::from_environment_for(const SocketSpec& target) {
  std::string_view text = either_case("HTTPS_PROXY");
  if (text.empty() || is_exempt(either_case("NO_PROXY"), target)) return std::optional<WebProxy>();
  auto proxy = parse(text);
  if (!proxy) return proxy.error().within("HTTPS_PROXY is not used");
  return std::optional(*proxy);
}

std::string WebProxy::name() const { return authority_of(spec); }

Task<Status> WebProxy::open_tunnel(BufferedStream& connection, SocketSpec target,
                                   Deadline deadline) const {
  std::string request = fmt::format("CONNECT {0} HTTP/1.1\r\nHost: {0}\r\n", authority_of(target));
  if (!login.empty()) request += fmt::format("Proxy-Authorization: Basic {}\r\n", to_base64(login));
  Status talking = co_await connection.write(request + "\r\n", deadline);
  std::string& head = connection.unread;
  while (talking && !contains(head, "\n\r\n") && !contains(head, "\n\n")) {
    if (head.size() > kMaxHttpHead) co_return error("its answer has no end");
    talking = co_await connection.fill(deadline);
  }
  if (head.empty()) co_return talking;
  // Nothing can follow the head before our TLS hello.
  std::string line(trim(cut(std::exchange(head, {}), '\n').first));
  auto [version, status] = cut(line, ' ');
  if (!version.starts_with("HTTP/")) co_return error("it does not speak HTTP");
  if (status.starts_with('2')) co_return talking;
  std::string_view advice =
      status.starts_with("407") ? "; check the USER:PASSWORD@ in HTTPS_PROXY" : "";
  if (status.starts_with("403") && target.port != 443)
    advice = "; many proxies allow only port 443";
  co_return error("it answers {}{}", printable(status.substr(0, 100)), advice);
}

}  // namespace adbproxy
