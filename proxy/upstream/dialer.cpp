#include "proxy/upstream/dialer.h"

#include <algorithm>

#include "proxy/loop/background.h"
#include "proxy/loop/sync.h"

namespace adbproxy {
namespace {

constexpr size_t kWarmConnections = 4;
// Well inside the time for which the other proxy, or a NAT between us, keeps a silent connection.
constexpr Duration kWarmLife = 2min;

}  // namespace

Task<Status> Dialer::look_up() {
  if (lookup_.done()) lookup_ = find_addresses();
  Deadline deadline = after(addresses_.empty() ? 10s : 1s);
  if (!lookup_.done()) co_await looked_up_.wait(deadline);
  co_return addresses_.empty() ? lookup_failure_ : Status{};
}

Task<> Dialer::find_addresses() {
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
  auto current =
      addresses_.empty() ? found->end() : std::ranges::find(*found, address().ip(), &Address::ip);
  std::rotate(found->begin(), current, found->end());
  addresses_ = std::move(*found);
}

bool Dialer::has(const Ip& ip) const {
  return std::ranges::count(addresses_, ip, &Address::ip) > 0;
}

void Dialer::try_next_address(const Ip& failed) {
  if (address().ip() != failed) return;
  std::rotate(addresses_.begin(), addresses_.begin() + 1, addresses_.end());
}

Result<Socket> Dialer::dial() {
  if (addresses_.empty()) return error("{} is not resolved yet", spec_.name);
  if (warm_.empty()) return Socket::dial(address(), true);
  Socket socket;
  for (; !socket && !warm_.empty(); warm_.pop_front()) {
    if (warm_.front().socket.peek().blocked()) socket = std::move(warm_.front().socket);
  }
  top_up();
  if (socket) return socket;
  return Socket::dial(address());
}

void Dialer::keep_warm(bool on) {
  if (!on) return warm_.clear();
  if (!warm_.empty() && passed(warm_.front().expiry)) warm_.pop_front();
  top_up();
}

void Dialer::top_up() {
  while (warm_.size() < kWarmConnections) {
    auto socket = Socket::dial(address());
    if (!socket) return;
    warm_.push_back({std::move(*socket), after(kWarmLife)});
  }
}

}  // namespace adbproxy
