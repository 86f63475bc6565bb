#include "proxy/lab/fleet/permit.h"

#include <utility>

#include "proxy/core/loop/sync.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/fleet.h"

namespace adbproxy {

Permit::Permit(Fleet& fleet, const Client& client, const Device& device)
    : fleet_(fleet),
      client_(client),
      device_(device),
      lease_(fleet.holds.lease_of(key_of(device))) {}

Status Permit::check() const {
  if (!lease_.empty() && fleet_.holds.lease_of(key_of(device_)) != lease_)
    return error("the lease ended").as(Error::Kind::lease_lost);
  return fleet_.check(client_, device_);
}

Task<Result<BufferedStream>> Permit::wait_for(Task<Result<BufferedStream>> opening,
                                              const Patience& patience) const {
  while (!lease_.empty() && !opening.done()) {
    if (Status allowed = check(); !allowed) co_return allowed.error();
    if (!is_in_reach(device_) && patience.is_abandoned()) co_return error("its client has left");
    Task<bool> change = until(fleet_.holds.changes_for(client_));
    co_await FirstOf(after(1s), opening, change);
  }
  auto stream = co_await opening;
  // The device can be leased to someone else while it answers.
  if (Status allowed = stream ? check() : Status{}; !allowed) co_return allowed.error();
  co_return std::move(stream);
}

}  // namespace adbproxy
