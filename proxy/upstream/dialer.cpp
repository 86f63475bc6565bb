#include "proxy/upstream/dialer.h"

#include <algorithm>

namespace adbproxy {
namespace {

constexpr size_t kWarmConnections = 4;
// Well inside the time for which the other proxy, or a NAT between us, keeps a silent connection.
constexpr Duration kWarmLife = 2min;

}  // namespace

void Dialer::set_addresses(std::vector<Address> addresses) {
  // Stay with the address that works, if the name still has it.
  std::string current = address().text();
  addresses_ = std::move(addresses);
  for (size_t i = 0; i < addresses_.size() && address().text() != current; i++) try_next_address();
}

void Dialer::try_next_address() {
  std::rotate(addresses_.begin(), addresses_.begin() + 1, addresses_.end());
}

Result<Socket> Dialer::dial() {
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
