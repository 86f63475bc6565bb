#include "proxy/lab/job/job_port.h"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "proxy/core/loop/system.h"
#include "proxy/core/net/address.h"
#include "proxy/lab/job/guard.h"

namespace adbproxy {
namespace {

bool is_where_tools_dial(const SocketSpec& spec) {
  if (spec.kind != SocketSpec::Kind::tcp || spec.port != kAdbPort) return false;
  auto found = resolve(spec);
  return found && (found->front().ip() == Ip::loopback4() || found->front().ip().is_wildcard());
}

}  // namespace

Status JobPort::open(const std::vector<SocketSpec>& listening, const Listener::OnAccept& serve) {
  if (std::ranges::any_of(listening, is_where_tools_dial)) return {};
  Status opened = listen(0, serve);
  // A port that is free in IPv4 may be taken in IPv6.
  for (int tries = 1; !opened && tries < 10; tries++) opened = listen(0, serve);
  if (!opened) return opened.error().within("cannot listen on loopback");
  if (JobGuard::can_redirect(number())) return {};
  opened = listen(kAdbPort, serve);
  if (opened) return {};
  return error(
      "this system does not let `run` redirect a job's port 5037, and `run` cannot listen there "
      "({}), so the job's tools could reach a wrong device. Stop what has the port, as with `adb "
      "kill-server`, or give each job a container with its own network",
      opened.error().text);
}

// To some tools, localhost is ::1. A host may have no IPv6.
Status JobPort::listen(uint16_t port, const Listener::OnAccept& serve) {
  listeners_.clear();
  auto four = Listener::open(Address(Ip::loopback4(), port), serve);
  if (!four) return four.error();
  listeners_.push_back(std::move(*four));
  Address address(Ip::loopback6(), number());
  auto six = Listener::open(address, serve);
  if (six) listeners_.push_back(std::move(*six));
  return six || try_bind(address) != EADDRINUSE ? Status{} : system_error(EADDRINUSE);
}

}  // namespace adbproxy
