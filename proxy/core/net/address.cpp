#include "proxy/core/net/address.h"

#include <arpa/inet.h>
#include <netdb.h>

#include <algorithm>
#include <bit>
#include <cstring>

#include "protocol/text.h"

namespace adbproxy {
namespace {

constexpr size_t kV4At = 12;
constexpr size_t kPathAt = offsetof(sockaddr_un, sun_path);

Ip mapped(const void* v4) {
  Ip ip;
  ip.bytes[10] = ip.bytes[11] = 0xff;
  std::memcpy(&ip.bytes[kV4At], v4, 4);
  return ip;
}

}  // namespace

std::optional<Ip> Ip::parse(const std::string& text) {
  Ip ip;
  if (inet_pton(AF_INET6, text.c_str(), ip.bytes.data()) == 1) return ip;
  if (inet_pton(AF_INET, text.c_str(), ip.bytes.data()) == 1) return mapped(ip.bytes.data());
  return std::nullopt;
}

bool Ip::is_v4() const { return std::memcmp(bytes.data(), loopback4().bytes.data(), kV4At) == 0; }
bool Ip::is_loopback() const { return is_v4() ? bytes[kV4At] == 127 : *this == loopback6(); }
bool Ip::is_wildcard() const { return *this == Ip{} || *this == mapped(Ip{}.bytes.data()); }

std::string Ip::text() const {
  std::array<char, INET6_ADDRSTRLEN> text{};
  inet_ntop(is_v4() ? AF_INET : AF_INET6, &bytes[is_v4() ? kV4At : 0], text.data(), text.size());
  return scope == 0 ? text.data() : fmt::format("{}%{}", text.data(), scope);
}

Result<Network> Network::parse(std::string_view text) {
  auto [host, length] = cut(text, '/');
  auto ip = Ip::parse(std::string(host));
  if (!ip) return error("'{}' is not an IP address", host);
  if (host == text) return Network{*ip};
  int most = adbproxy::contains(host, ":") ? 128 : 32;
  auto bits = parse_number<uint8_t>(length);
  if (!bits || *bits > most) return error("the prefix length must be 0 to {}", most);
  return Network{*ip, 128 - most + *bits};
}

bool Network::contains(const Ip& ip) const {
  if (ip.is_v4() != base.is_v4()) return false;
  for (int bit = 0; bit < bits; bit += 8) {
    int mask = 0xff00 >> std::min(bits - bit, 8);
    if (((ip.bytes[bit / 8] ^ base.bytes[bit / 8]) & mask) != 0) return false;
  }
  return true;
}

bool any_contains(const std::vector<Network>& networks, const Ip& ip) {
  return std::ranges::any_of(networks, [&](const Network& each) { return each.contains(ip); });
}

Address::Address(const Ip& ip, uint16_t port) : size(ip.is_v4() ? sizeof raw.v4 : sizeof raw.v6) {
  if (ip.is_v4()) {
    raw.v4 = {AF_INET, htons(port), {}, {}};
    std::memcpy(&raw.v4.sin_addr, &ip.bytes[kV4At], 4);
  } else {
    raw.v6 = {AF_INET6, htons(port), 0, std::bit_cast<in6_addr>(ip.bytes), ip.scope};
  }
}

// An abstract name follows a NUL, and a path is followed by one.
Result<Address> Address::unix_socket(const SocketSpec& spec) {
  Address address;
  if (spec.name.empty()) return error("the socket has no name");
  if (spec.name.size() >= sizeof raw.un.sun_path) return error("File name too long");
  address.raw.un.sun_family = AF_UNIX;
  spec.name.copy(&address.raw.un.sun_path[spec.kind == SocketSpec::Kind::abstract ? 1 : 0],
                 spec.name.size());
  address.size = kPathAt + spec.name.size() + 1;
  return address;
}

Ip Address::ip() const {
  if (!is_tcp()) return Ip::loopback4();
  if (raw.any.sa_family == AF_INET) return mapped(&raw.v4.sin_addr);
  return {std::bit_cast<decltype(Ip::bytes)>(raw.v6.sin6_addr), raw.v6.sin6_scope_id};
}

std::string Address::text() const {
  if (is_tcp())
    return fmt::format("{}:{}", ip().is_v4() ? ip().text() : '[' + ip().text() + ']', port());
  if (!path().empty()) return "localfilesystem:" + path();
  return "localabstract:" + std::string(&raw.un.sun_path[1], size - kPathAt - 1);
}

Result<std::vector<Address>> resolve(const SocketSpec& spec) {
  if (spec.kind != SocketSpec::Kind::tcp) {
    auto address = Address::unix_socket(spec);
    if (!address) return address.error();
    return std::vector{*address};
  }
  if (auto ip = spec.name.empty() ? Ip::loopback4() : Ip::parse(spec.name)) {
    return std::vector{Address(*ip, spec.port)};
  }
  addrinfo hints{};
  hints.ai_socktype = SOCK_STREAM;
  addrinfo* found = nullptr;
  if (int code = getaddrinfo(spec.name.c_str(), nullptr, &hints, &found); code != 0) {
    return error("cannot resolve {}: {}", spec.name, gai_strerror(code));
  }
  std::vector<Address> addresses;
  for (addrinfo* each = found; each != nullptr; each = each->ai_next) {
    Address address;
    std::memcpy(&address.raw, each->ai_addr, each->ai_addrlen);
    addresses.emplace_back(address.ip(), spec.port);
  }
  freeaddrinfo(found);
  std::stable_partition(addresses.begin(), addresses.end(),
                        [](const Address& address) { return address.ip().is_v4(); });
  return addresses;
}

bool needs_lookup(const SocketSpec& spec) {
  return spec.kind == SocketSpec::Kind::tcp && !spec.name.empty() && !Ip::parse(spec.name);
}

}  // namespace adbproxy
