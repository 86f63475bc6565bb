// adb's names for sockets on a host: tcp:PORT, tcp:HOST:PORT, localabstract:NAME and so on.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "protocol/result.h"

namespace adbproxy {

struct SocketSpec {
  enum class Kind { tcp, abstract, file };
  Kind kind = Kind::tcp;
  std::string name{};  // the host, which may be empty, or the unix socket's name
  uint16_t port = 0;

  // Whether it is a TCP port of whoever typed it.
  bool is_own_port() const;
};

// Fails in adb's words.
Result<SocketSpec> parse_socket_spec(std::string_view text);

// PORT, HOST:PORT or [IPv6]:PORT.
Result<SocketSpec> parse_host_port(std::string_view text);

}  // namespace adbproxy
