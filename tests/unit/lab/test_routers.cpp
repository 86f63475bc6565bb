#include <doctest/doctest.h>

#include <algorithm>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#include "protocol/frame.h"
#include "protocol/request.h"
#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/server/passing_router.h"
#include "proxy/core/server/router.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/fleet/holds.h"
#include "proxy/lab/host/list_router.h"
#include "proxy/lab/host/phone_aliases.h"
#include "proxy/lab/link/dialer.h"
#include "tests/unit/ends.h"

namespace adbproxy {
namespace {

template <class T>
T finish(Task<T> task) {
  run_until([&] { return task.done(); });
  return task.result();
}

// An adb server with the one device `phone`. It notes each request, and a service says its name.
class ScriptedServer {
 public:
  Destination destination(std::string lab) const {
    return {"server",
            {SocketSpec::Kind::tcp, "127.0.0.1", listener_->address().port()},
            std::move(lab)};
  }

  std::vector<std::string> requests;

 private:
  Task<> serve(BufferedStream client) {
    for (;;) {
      auto request = co_await client.read_frame(Deadline::never);
      if (!request) co_return;
      requests.push_back(*request);
      std::string reply = reply_to(*request);
      if (!request->starts_with("host:transport") && !contains(*request, "track"))
        co_return co_await client.finish(reply);
      std::ignore = co_await client.write(reply, Deadline::never);
    }
  }

  static std::string reply_to(const std::string& request) {
    if (request == "host:track-devices-l") return okay_reply("phone device transport_id:7\n");
    if (request == "host:version") return okay_reply("0029");
    if (request == "host:transport:phone" || request == "host:transport-id:7") return "OKAY";
    if (request.ends_with(":get-serialno")) return okay_reply("phone");
    return is_device_service(request) ? "OKAY" + request
                                      : fail_reply(adb_error("the server says no"));
  }

  TaskSet tasks_;
  std::unique_ptr<Listener> listener_ =
      std::move(*Listener::open(Address(Ip::loopback4(), 0), [this](Socket socket, const Ip&) {
        tasks_.add(serve(BufferedStream(std::move(socket))));
      }));
};

struct Routed {
  explicit Routed(bool has_leases) : fleet({server.destination("")}, has_leases, false) {
    if (has_leases) router = std::make_unique<ListRouter>(fleet, aliases, client);
    if (!has_leases) router = std::make_unique<PassingRouter>(fleet.first(), fleet, client);
    fleet.start();
    run_until([&] { return !fleet.list().empty(); });
    server.requests.clear();
  }
  Result<uint64_t> pick(const std::string& text) const {
    return finish(router->pick(text, *classify(text)));
  }
  Result<BufferedStream> send(const std::string& text) const {
    return finish(router->send(text, *classify(text), *connection.stream));
  }
  std::optional<std::string> answer(const std::string& text) const {
    BufferedStream nobody;
    Request request = *classify(text);
    auto answering = router->answer(request, nobody);
    return answering ? std::optional(*finish(std::move(*answering))) : std::nullopt;
  }
  bool was_asked(const std::string& request) const {
    return std::ranges::count(server.requests, request) > 0;
  }

  ScriptedServer server;
  Fleet fleet;
  PhoneAliases aliases{fleet};
  Client client{Ip::loopback4()};
  End far_end;
  BufferedStream connection = far_end.connect();
  std::unique_ptr<Router> router;
};

TEST_CASE("the passing router leaves everything to the server") {
  Routed rig(false);
  CHECK_FALSE(rig.answer("host:version"));
  CHECK_FALSE(rig.answer("host:devices"));
  CHECK(rig.pick("host:transport:other").error().text == "the server says no");
  REQUIRE(rig.pick("host:transport:phone"));
  CHECK(rig.was_asked("host:transport:phone"));
  auto server = rig.send("shell,v2:ls");
  REQUIRE(server);
  CHECK(server->unread == "OKAYshell,v2:ls");
  CHECK(server->stream->plain() != nullptr);
}

TEST_CASE("the list router answers lists and picks itself") {
  Routed rig(true);
  CHECK(rig.answer("host:version") == okay_reply("0029"));
  CHECK(rig.answer("host:devices") == okay_reply("phone\tdevice\n"));
  CHECK(rig.send("shell:ls").error().text == "device offline (no transport)");
  CHECK(rig.pick("host:transport:other").error().text == "device 'other' not found");
  CHECK(*rig.pick("host:tport:any") == 7);
  CHECK_FALSE(rig.was_asked("host:tport:any"));
  CHECK(rig.send("host:get-serialno")->unread == okay_reply("phone"));
  CHECK(rig.was_asked("host-transport-id:7:get-serialno"));
}

TEST_CASE("a leased device is kept from others, and a request dies with its lease") {
  Routed rig(true);
  DevicePtr phone = rig.fleet.list().front();
  Client holder{Ip::loopback4(), "", "link"};
  rig.fleet.hold(key_of(*phone), {Hold::Kind::leased, "a\x1b[2J\njob", holder, "first"});
  CHECK(rig.answer("host:devices") == okay_reply(""));
  CHECK(rig.pick("host:transport:phone").error().text ==
        "device 'phone' is leased to a\\x1b[2J\\x0ajob");

  auto opening = rig.fleet.open(holder, phone, "shell:late", kServerTime);
  rig.fleet.hold(key_of(*phone), {Hold::Kind::leased, "job", holder, "second"});
  CHECK(finish(std::move(opening)).error().text == "the lease ended");
  CHECK_FALSE(rig.was_asked("shell:late"));
  CHECK(finish(rig.fleet.open(holder, phone, "shell:now", kServerTime))->unread == "shell:now");
}

}  // namespace
}  // namespace adbproxy
