// Who is asking.
#pragma once

#include <functional>
#include <string>
#include <string_view>

#include "proxy/core/net/address.h"

namespace adbproxy {

// Whom a connection or a rule belongs to. The core sets only `address`, and proxy/lab the rest.
struct Client {
  Ip address;
  std::string user{};  // a key's comment, or a link's number
  std::string link{};  // the secret name of the link that it acts for
  std::string key{};   // the fingerprint that it proved on the TLS port
  // The fingerprint that it proved on a device port. Such a client still acts for its address.
  std::string port_key{};

  std::string text() const {
    return user.empty() ? address.text() : fmt::format("{} ({})", address.text(), user);
  }
  auto operator<=>(const Client&) const = default;
};

// Ends what clients have open, on every front door.
struct Eviction {
  std::function<bool(const Client&, std::string_view serial)> hits;
  std::string_view why;  // a literal
};

}  // namespace adbproxy
