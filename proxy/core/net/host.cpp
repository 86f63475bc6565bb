#include "proxy/core/net/host.h"

#include <algorithm>

#include "proxy/core/loop/background.h"
#include "proxy/core/loop/loop.h"

namespace adbproxy {

Task<Status> Host::look_up() {
  if (lookup_.done()) lookup_ = find_addresses();
  Deadline deadline = after(addresses_.empty() ? 10s : 1s);
  if (!lookup_.done()) co_await looked_up_.wait(deadline);
  co_return addresses_.empty() ? lookup_failure_ : Status{};
}

Task<> Host::find_addresses() {
  std::function find = [spec = spec_] { return resolve(spec); };
  lookup_failure_ = error("cannot resolve {}: no answer", spec_.name);
  Result<std::vector<Address>> found;
  if (needs_lookup(spec_)) {
    found = co_await result_in_background(find);
  } else {
    found = find();
  }
  looked_up_.notify();
  if (!found) {
    lookup_failure_ = found.error();
    co_return;
  }
  // Stay with the address that works, if the name still has it.
  std::optional<Ip> current = current_ip();
  addresses_ = std::move(*found);
  if (current) prefer(*current);
}

void Host::prefer(const Ip& ip) {
  std::rotate(addresses_.begin(), std::ranges::find(addresses_, ip, &Address::ip),
              addresses_.end());
}

std::optional<Ip> Host::current_ip() const {
  return addresses_.empty() ? std::nullopt : std::optional(address().ip());
}

bool Host::has(const Ip& ip) const { return std::ranges::count(addresses_, ip, &Address::ip) > 0; }

}  // namespace adbproxy
