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
  std::function find = [spec = spec_] { return resolve(spec); };
  Result<std::vector<Address>> found = error("cannot resolve {}: no answer", spec_.name);
  if (needs_lookup(spec_)) {
    if (!lookup_) lookup_ = result_in_background(find);
    Deadline deadline = after(addresses_.empty() ? 10s : 1s);
    if (bool done = co_await FirstOf(deadline, *lookup_); done) {
      found = lookup_->result();
      lookup_.reset();
    }
  } else {
    found = find();
  }
  if (!found) co_return addresses_.empty() ? found.error() : Status{};
  // Stay with the address that works, if the name still has it.
  Ip current = addresses_.empty() ? Ip{} : address().ip();
  addresses_ = std::move(*found);
  for (size_t i = 0; i < addresses_.size() && address().ip() != current; i++) try_next_address();
  co_return Status{};
}

bool Dialer::has(const Ip& ip) const {
  return std::ranges::count(addresses_, ip, &Address::ip) > 0;
}

void Dialer::try_next_address() {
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
