#include "proxy/rules/forward_ports.h"

#include <algorithm>

namespace adbproxy {
namespace {

constexpr int kFreePortAttempts = 8;

bool has_ipv6_loopback() {
  int code = try_bind(Address(Ip::loopback6(), 0));
  return code != EADDRNOTAVAIL && code != EAFNOSUPPORT;
}

std::vector<Ip> hosts_for(const Ip& client, const Ip& dialled) {
  if (!client.is_loopback()) return {dialled};
  std::vector hosts = {Ip::loopback4()};
  if (has_ipv6_loopback()) hosts.push_back(Ip::loopback6());
  if (dialled.client() != Ip::loopback4()) hosts.insert(hosts.begin(), dialled);
  return hosts;
}

}  // namespace

bool ForwardPorts::Binding::covers(const Arrival& arrival) const {
  return std::ranges::any_of(
      listeners, [&](const auto& listener) { return listener->address().ip() == arrival.host; });
}

Result<ForwardPorts::Binding> ForwardPorts::bind(const std::string& source, const Ip& client,
                                                 const Ip& dialled) {
  std::erase_if(open_, [](const auto& entry) { return entry.second.expired(); });
  auto spec = parse_socket_spec(source);
  auto bound = !spec                                 ? spec.error()
               : spec->kind == SocketSpec::Kind::tcp ? bind_port(*spec, client, dialled)
                                                     : bind_unix_socket(*spec, source, client);
  if (!bound) return adb_error("cannot bind listener: {}", bound.error().text);
  return bound;
}

Result<ForwardPorts::Binding> ForwardPorts::bind_port(const SocketSpec& spec, const Ip& client,
                                                      const Ip& dialled) {
  if (!spec.is_own_port()) return error("listening on specified hostname currently unsupported");
  std::vector<Ip> hosts = hosts_for(client, dialled);
  // The port that the kernel picks on the first host may be taken on the next.
  for (int attempt = 1;; attempt++) {
    auto bound = bind_port_on(hosts, spec.port);
    if (bound || spec.port != 0 || attempt == kFreePortAttempts) return bound;
  }
}

Result<ForwardPorts::Binding> ForwardPorts::bind_port_on(const std::vector<Ip>& hosts,
                                                         uint16_t port) {
  Binding binding;
  for (const Ip& host : hosts) {
    auto listener = open_[Address(host, port).text()].lock();
    if (!listener) {
      auto opened = Listener::open(Address(host, port), {});
      if (!opened) return opened.error();
      listener = std::move(*opened);
      port = listener->address().port();
      listener->on_accept = [this, host, port](Socket socket, const Ip& peer) {
        on_accept_({peer, fmt::format("tcp:{}", port), host}, std::move(socket));
      };
      open_[listener->address().text()] = listener;
    }
    binding.listeners.push_back(listener);
  }
  if (reserved_.contains(port)) return error("port {} is kept for --device-ports", port);
  binding.source = fmt::format("tcp:{}", port);
  return binding;
}

Result<ForwardPorts::Binding> ForwardPorts::bind_unix_socket(const SocketSpec& spec,
                                                             const std::string& source,
                                                             const Ip& client) {
  if (!client.is_loopback()) {
    return error("a unix socket would be on adbproxy's host, not on yours; forward a tcp: port");
  }
  // It tells nothing of who connects, so it has one client.
  auto& shared = open_[client.text() + ' ' + source];
  if (auto listener = shared.lock()) return Binding{source, {listener}};
  auto address = Address::unix_socket(spec);
  if (!address) return address.error();
  auto opened = Listener::open(*address, [this, client, source](Socket socket, const Ip& host) {
    on_accept_({client, source, host}, std::move(socket));
  });
  if (!opened) return opened.error();
  Binding binding{source, {std::move(*opened)}};
  shared = binding.listeners.front();
  return binding;
}

}  // namespace adbproxy
