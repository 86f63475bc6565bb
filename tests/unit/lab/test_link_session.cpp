#include <doctest/doctest.h>
#include <sys/resource.h>

#include <optional>

#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/listener.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/link_session.h"
#include "tests/unit/ends.h"

namespace adbproxy {
namespace {

// With no descriptor to be had, the second and third dials fail at once.
Task<int> fail_thrice(LinkSession& session) {
  int failures = 0;
  rlimit usual{};
  getrlimit(RLIMIT_NOFILE, &usual);
  for (int tries = 0; tries < 3; tries++) {
    auto call = co_await session.open();
    if (!call) failures++;
    rlimit none{0, usual.rlim_max};
    setrlimit(RLIMIT_NOFILE, &none);
  }
  setrlimit(RLIMIT_NOFILE, &usual);
  co_return failures;
}

TEST_CASE("an open that waits for a dial gets its failure, though later opens replace that link") {
  uint16_t closed_port = (*Listener::open(Address(Ip::loopback4(), 0), {}))->address().port();
  LabUpstream upstream({"lab", {SocketSpec::Kind::tcp, "127.0.0.1", closed_port}}, std::nullopt);
  Task<int> first = fail_thrice(upstream.link());
  auto second = upstream.link().open();
  REQUIRE_FALSE(second.done());
  run_until([&] { return first.done() && second.done(); });
  CHECK(first.result() == 3);
  CHECK(contains(second.result().error().text, "Connection refused"));
}

}  // namespace
}  // namespace adbproxy
