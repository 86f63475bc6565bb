// Makes connections to one destination, perhaps with TLS, and perhaps through a web proxy.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/host.h"
#include "proxy/lab/link/web_proxy.h"
#include "proxy/lab/tls/tls.h"

namespace adbproxy {

// What the upstream of -u is called among labs.
constexpr std::string_view kOwnLab = "local";

// In hex digits.
constexpr size_t kLeastFingerprint = 32;

// The value of -u, --lab or --join.
struct Destination {
  std::string address;  // as the user typed it
  SocketSpec spec;
  std::string lab{};  // its name; empty for -u
  std::string fingerprint{};
  TlsContext::Pointer tls{};  // with a fingerprint, once our key is loaded
  std::string own_key_line{};
  std::optional<WebProxy> web_proxy{};  // with a fingerprint
  bool joins = false;                   // it dials us, and so has no address
};

// A wrong port hangs up at once. A lab that does so later than this is making room for others.
constexpr Duration kRefusalTime = 800ms;

// Where the environment names a web proxy, every connection goes through that.
class Dialer {
 public:
  // `host` has the destination's addresses, and must outlive the Dialer.
  Dialer(const Destination& destination, Host& host);

  // By the address that last worked.
  Task<Result<BufferedStream>> connect();
  // That for each address, after a new look at the name.
  Task<Result<BufferedStream>> connect_to_any();

 private:
  Host& first_hop() { return web_proxy_host_ ? *web_proxy_host_ : host_; }
  Task<Result<BufferedStream>> connect_once(Address address, Deadline deadline);
  Error explain(const Error& failure) const;

  Host& host_;
  TlsContext::Pointer tls_;
  std::optional<WebProxy> web_proxy_;
  std::optional<Host> web_proxy_host_;
};

}  // namespace adbproxy
