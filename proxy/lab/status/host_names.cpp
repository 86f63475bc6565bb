#include "proxy/lab/status/host_names.h"

#include <netdb.h>

#include <algorithm>
#include <functional>
#include <string_view>

#include "protocol/text.h"
#include "proxy/core/loop/background.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/net/address.h"
#include "proxy/lab/common/names.h"

namespace adbproxy {
namespace {

constexpr Duration kLookupTime = 5s;

std::string without_port(std::string_view authority) {
  return lowercase(authority.ends_with(']') ? authority
                                            : authority.substr(0, authority.rfind(':')));
}

std::string short_name() { return lowercase(cut(host_name(), '.').first); }

// It blocks. Empty after a failure.
std::string canonical_name() {
  addrinfo hints{};
  hints.ai_flags = AI_CANONNAME;
  addrinfo* found = nullptr;
  if (getaddrinfo(host_name().c_str(), nullptr, &hints, &found) != 0) return {};
  std::string name = lowercase(found->ai_canonname);
  freeaddrinfo(found);
  return name;
}

}  // namespace

std::string host_in(const HttpRequest& request) { return without_port(request.header("host")); }

// No site can own a name without a dot, which only the local network gives to hosts.
bool HostNames::is_known(const std::string& host) const {
  if (!contains(host, ".") || host.starts_with('[') || Ip::parse(host)) return true;
  std::string name = host.substr(0, host.find_last_not_of('.') + 1);
  auto is_at_name = [&](std::string_view origin) {
    return without_port(origin.substr(origin.rfind('/') + 1)) == name;
  };
  return name == lowercase(host_name()) || name == short_name() + ".local" ||
         (!name.empty() && name == full_name_) || ('.' + name).ends_with(".localhost") ||
         std::ranges::any_of(origins_, is_at_name);
}

Task<> HostNames::find_full_name() {
  std::function find = canonical_name;
  std::string name = co_await result_in_background(find);
  if (!name.empty()) full_name_ = name;
  found_.notify();
}

Task<Status> HostNames::check(const HttpRequest& request) {
  std::string host = host_in(request);
  if (!is_known(host) && host.starts_with(short_name() + '.')) {
    if (lookup_.done()) lookup_ = find_full_name();
    if (!lookup_.done()) co_await found_.wait(after(kLookupTime));
  }
  if (is_known(host)) co_return Status{};
  co_return error(
      "'{}' is not this host's name; use its address, or start adbproxy with --origin http://{}",
      host, lowercase(request.header("host")));
}

}  // namespace adbproxy
