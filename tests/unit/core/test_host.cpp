#include <doctest/doctest.h>

#include <functional>
#include <string>
#include <vector>

#include "protocol/socket_spec.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/host.h"
#include "tests/unit/ends.h"

namespace adbproxy {
namespace {

// Nothing is dialled. An address's port says what it does.
constexpr uint16_t kSilent = 1;
constexpr uint16_t kRefuses = 2;
constexpr uint16_t kWorks = 3;

Task<Result<int>> attempt_at(Address address) {
  co_await sleep_until(address.port() == kSilent ? Deadline::never : after(0ms));
  if (address.port() == kRefuses) co_return error("{}", address.ip().text());
  co_return 7;
}

Host host_with(const std::vector<uint16_t>& ports) {
  std::vector<Address> addresses;
  addresses.reserve(ports.size());
  for (uint16_t port : ports)
    addresses.emplace_back(*Ip::parse("127.0.0." + std::to_string(addresses.size() + 1)), port);
  return Host({SocketSpec::Kind::tcp, "name", 1}, addresses);
}

Result<int> try_each(Host& host) {
  std::function attempt = [&] { return attempt_at(host.address()); };
  auto trying = host.try_each_address(attempt);
  run_until([&] { return trying.done(); });
  return trying.result();
}

TEST_CASE("an address that never answers does not hold up the next, which then comes first") {
  Host host = host_with({kSilent, kRefuses, kWorks, kWorks});
  CHECK(*try_each(host) == 7);
  CHECK(host.address().port() == kWorks);
}

TEST_CASE("when all addresses fail, the first one's failure is given") {
  Host host = host_with({kRefuses, kRefuses});
  CHECK(try_each(host).error().text == "127.0.0.1");
}

}  // namespace
}  // namespace adbproxy
