// IP addresses, networks and socket addresses.
#pragma once

#include <netinet/in.h>
#include <sys/un.h>

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "protocol/socket_spec.h"

namespace adbproxy {

// IPv4 is held in its IPv6-mapped form, so both spellings of an address are equal.
struct Ip {
  std::array<uint8_t, 16> bytes{};
  uint32_t scope = 0;  // the interface of a link-local address

  static std::optional<Ip> parse(const std::string& text);
  static Ip loopback4() { return {{0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 127, 0, 0, 1}}; }
  static Ip loopback6() { return {{0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1}}; }

  bool is_v4() const;
  bool is_loopback() const;
  bool is_wildcard() const;
  // The client that connects from here: ::1 and 127.0.0.1 are the same one.
  Ip client() const { return *this == loopback6() ? loopback4() : *this; }
  std::string text() const;
  auto operator<=>(const Ip&) const = default;
};

struct Network {
  Ip base;
  int bits = 128;

  // ADDRESS or ADDRESS/BITS.
  static Result<Network> parse(std::string_view text);
  bool contains(const Ip& ip) const;
};

bool any_contains(const std::vector<Network>& networks, const Ip& ip);

// A TCP or unix socket address.
struct Address {
  Address() = default;
  Address(const Ip& ip, uint16_t port);
  static Result<Address> unix_socket(const SocketSpec& spec);

  bool is_tcp() const { return raw.any.sa_family != AF_UNIX; }
  Ip ip() const;  // loopback for a unix socket
  uint16_t port() const { return is_tcp() ? ntohs(raw.v4.sin_port) : 0; }
  std::string path() const { return is_tcp() ? "" : raw.un.sun_path; }  // empty unless it is a file
  std::string text() const;                                             // HOST:PORT, or as spec()
  std::string spec() const { return is_tcp() ? "tcp:" + text() : text(); }  // as adb spells it

  // As the system's calls take it and fill it in.
  union {
    sockaddr_un un;  // the largest comes first, so that {} clears them all
    sockaddr any;
    sockaddr_in v4;
    sockaddr_in6 v6;
  } raw{};
  socklen_t size = sizeof raw;
};

// Gives IPv4 first; no host means 127.0.0.1. It blocks if `needs_lookup`.
Result<std::vector<Address>> resolve(const SocketSpec& spec);
bool needs_lookup(const SocketSpec& spec);

}  // namespace adbproxy
