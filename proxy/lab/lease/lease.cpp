// What follows from a lease's own fields.
#include <fmt/format.h>

#include <string>
#include <vector>

#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {

std::vector<DeviceKey> Lease::keys() const {
  std::vector<DeviceKey> all;
  for (const std::string& serial : serials) all.emplace_back(source->upstream, serial);
  return all;
}

std::string Lease::who() const {
  std::string asker = holder.user.empty() ? holder.address.text() : holder.user;
  return request.user.empty() ? asker : fmt::format("{} via {}", request.user, asker);
}

// A job speaks only for itself, and a hub for its users.
std::string Lease::account() const {
  std::string own = holder.key.empty() ? holder.address.text() : holder.key;
  return request.alone || request.account.empty() ? own : derive_token(own, request.account);
}

std::string Lease::holder_text() const {
  return holder_text_of(request.name, who()) + (request.away ? ", who is away" : "");
}

// Behind a hub, only `once` shows that a lease was made by HTTP.
bool Lease::is_running_job() const {
  return state == State::held && !holder.link.empty() && !request.once && request.keep == 0;
}

}  // namespace adbproxy
