// What Linux's /proc tells of other processes' sockets. These calls can take many milliseconds, and
// may be made off the loop.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "proxy/core/net/address.h"

namespace adbproxy {

// The process at the other end of a connection within this host.
struct Caller {
  uid_t user = 0;
  std::vector<pid_t> ancestors;  // its parent first; none if it is hidden from us
};
// Nothing if it has closed its end.
std::optional<Caller> find_caller(const Address& theirs, const Address& ours);

// Whether this process listens on that TCP port.
bool listens_on(uint16_t port);

// What follows `prefix` in the names of abstract sockets, each once.
std::vector<std::string> abstract_sockets(std::string_view prefix);

}  // namespace adbproxy
