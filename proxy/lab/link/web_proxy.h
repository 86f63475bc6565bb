// Web proxies: which one the environment names for a destination, and a tunnel through it.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"

namespace adbproxy {

constexpr std::string_view kBypassAdvice =
    "to reach a lab on your own network directly, add it to NO_PROXY";

struct WebProxy {
  SocketSpec spec;
  std::string login{};  // USER:PASSWORD, which is never shown

  // [http://][USER[:PASSWORD]@]HOST[:PORT][/], with percent escapes in the login.
  static Result<WebProxy> parse(std::string_view text);
  // By HTTPS_PROXY and NO_PROXY, in lower case first. Nothing if `target` is to be dialled
  // directly.
  static Result<std::optional<WebProxy>> from_environment_for(const SocketSpec& target);

  std::string name() const;
  // Makes `connection`, which leads to this proxy, lead to `target`. A refused login is of the
  // kind `wrong_peer`, and is not tried again for minutes.
  Task<Status> open_tunnel(BufferedStream& connection, SocketSpec target, Deadline deadline) const;
};

// `no_proxy` lists, between commas: *, networks, addresses, and names with their subdomains. The
// last two may have a port. Loopback is always exempt.
bool is_exempt(std::string_view no_proxy, const SocketSpec& target);

}  // namespace adbproxy
