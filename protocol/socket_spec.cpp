#include "protocol/socket_spec.h"

#include "protocol/text.h"

namespace adbproxy {

bool SocketSpec::is_own_port() const {
  return kind == Kind::tcp && (name.empty() || list_has("localhost,127.0.0.1,::1", name));
}

Result<SocketSpec> parse_host_port(std::string_view text) {
  std::string_view host;
  if (size_t colon = text.rfind(':'); colon != npos) {
    host = text.substr(0, colon);
    text.remove_prefix(colon + 1);
  }
  if (host.starts_with('[') && host.ends_with(']')) {
    host = host.substr(1, host.size() - 2);
  } else if (contains(host, ":")) {
    return adb_error("bad address '{}': an IPv6 address goes in brackets", host);
  }
  auto port = parse_number<uint16_t>(text);
  if (!port) return adb_error("bad port number '{}'", text);
  return SocketSpec{SocketSpec::Kind::tcp, std::string(host), *port};
}

Result<SocketSpec> parse_socket_spec(std::string_view text) {
  using enum SocketSpec::Kind;
  if (consume(text, "tcp:")) return parse_host_port(text);
  if (consume(text, "localabstract:")) return SocketSpec{abstract, std::string(text)};
  if (consume(text, "localfilesystem:") || consume(text, "local:"))
    return SocketSpec{file, std::string(text)};
  if (text.starts_with("localreserved:"))
    return adb_error("attempted to listen on unavailable socket type: {}", text);
  return adb_error("unknown socket specification:{}", text);
}

}  // namespace adbproxy
