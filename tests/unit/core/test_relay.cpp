#include <doctest/doctest.h>

#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/relay/relay.h"
#include "proxy/lab/fleet/confirm.h"
#include "proxy/lab/link/last_bytes.h"
#include "tests/unit/ends.h"
#include "tests/unit/noise.h"

namespace adbproxy {
namespace {

struct Rig {
  explicit Rig(size_t pipes) : relays(pipes) {}
  void start(End& client, End& server, const char* early_in = "", const char* early_out = "") {
    BufferedStream from_client = client.connect();
    BufferedStream from_server = server.connect();
    from_server.stream->socket()->take_reset_for(servers_reset);
    if (guards_last_bytes) from_server.add_layer<LastBytesLayer>();
    from_client.unread = early_in;
    from_server.unread = early_out;
    relays.start(std::move(from_client), std::move(from_server),
                 std::move(*gate.admit_for({Ip::loopback4()})),
                 [this](const StreamEnding& end) { endings.push_back(end); });
  }
  void wait_until_empty() const {
    run_until([&] { return gate.connections().used() == 0; });
  }

  Gate gate{{}, 100, false};
  Socket::Reset servers_reset = Socket::Reset::close_once_written_to;
  bool guards_last_bytes = false;
  std::vector<StreamEnding> endings;
  Relays relays;
};

TEST_CASE("the relay") {
  size_t pipes = 0;
  SUBCASE("by splice") { pipes = 4; }
  SUBCASE("with one pipe for both directions") { pipes = 1; }
  SUBCASE("by copying") { pipes = 0; }
  Rig rig(pipes);
  End client;
  End server;
  std::string up = noise(3 << 20, 1);
  std::string down = noise(5 << 20, 2);

  // Early bytes come first, and each direction closes by itself.
  rig.start(client, server, "early", "OKAY");
  client.unsent = up;
  server.unsent = down;
  run_until([&] {
    client.write(), server.write(), client.read(), server.read();
    return client.unsent.empty();
  });
  client.socket.send_eof();
  server.read_to_end();
  CHECK((server.received == "early" + up));
  run_until([&] { return server.write(), client.read(), server.unsent.empty(); });
  server.socket = {};
  client.read_to_end();
  CHECK((client.received == "OKAY" + down));
  rig.wait_until_empty();
  CHECK(rig.gate.traffic().bytes[kToClient] == 4 + down.size());
  CHECK((rig.endings.size() == 1 && rig.endings[0] && !client.was_cut));
}

TEST_CASE("a reset in a download is reported as a cut, and passed on as one") {
  std::string down = noise(2 << 20, 5);
  for (size_t pipes : {0, 4}) {
    for (bool client_reads : {true, false}) {
      Rig rig(pipes);
      End client;
      End server;
      rig.start(client, server);
      server.unsent = down;
      if (!client_reads) server.stuff();
      if (client_reads)
        run_until([&] { return server.write(), client.read(), client.received == down; });
      server.socket.cut_off({});
      client.read_to_end();
      CHECK(client.was_cut);
      CHECK(down.starts_with(client.received));
      REQUIRE(rig.endings.size() == 1);
      CHECK(rig.endings[0].error().text == "Connection reset by peer");
    }
  }
}

TEST_CASE("a late write leaves a server's last bytes whole, or else their loss is a cut") {
  std::string down = noise(32 << 20, 6);
  for (bool is_seen_to_close : {true, false}) {
    Rig rig(4);
    rig.guards_last_bytes = true;
    End client;
    End server;
    rig.start(client, server);
    server.unsent = down;
    server.stuff();
    REQUIRE(server.socket.has_unsent_bytes());
    if (is_seen_to_close) server.socket = {};
    run_until([late = after(500ms)] { return passed(late); });
    client.socket.send("x");
    run_until([&] { return rig.gate.traffic().bytes[kFromClient] == 1; });
    server.socket = {};
    client.read_to_end();
    CHECK(client.was_cut == !is_seen_to_close);
    CHECK(down.starts_with(client.received));
    if (is_seen_to_close) CHECK(client.received.size() + server.unsent.size() == down.size());
  }
}

TEST_CASE("a proxy's reset is a cut even in an upload") {
  Rig rig(4);
  rig.servers_reset = Socket::Reset::cut;
  End client;
  End server;
  std::string flood(64 << 20, 'f');
  rig.start(client, server);
  client.unsent = flood;
  client.stuff();
  server.socket = {};
  rig.wait_until_empty();
  CHECK((rig.endings.size() == 1 && !rig.endings[0]));
}

TEST_CASE("an eviction cuts both sides, with its cause") {
  Rig rig(0);
  End client;
  End server;
  auto admission = rig.gate.admit_for({Ip::loopback4()});
  admission->open({}, "phone", "exec:");
  rig.relays.start(client.connect(), server.connect(), std::move(*admission),
                   [&](const StreamEnding& end) { rig.endings.push_back(end); });
  rig.gate.evict({[](const Client&, std::string_view serial) { return serial == "phone"; }, ""});
  rig.relays.sweep(error("the lease ended"));
  client.read_to_end();
  server.read_to_end();
  CHECK((client.was_cut && server.was_cut && rig.endings.at(0).error().text == "the lease ended"));
}

Task<Status> verdict_after(Event& go, Status outcome) {
  co_await go.wait();
  co_return outcome;
}

TEST_CASE("an end that must be confirmed waits for that, and is a cut without it") {
  for (bool is_there : {true, false}) {
    Rig rig(0);
    End client;
    End server;
    Event go;
    bool is_asked = false;
    BufferedStream confirmed = server.connect();
    confirmed.add_layer<ConfirmLayer>([&](bool /*ends_with_upload*/) {
      is_asked = true;
      return verdict_after(go, is_there ? Status{} : error("it went"));
    });
    rig.relays.start(client.connect(), std::move(confirmed),
                     std::move(*rig.gate.admit_for({Ip::loopback4()})));
    server.socket.send("all");
    server.socket = {};
    run_until([&] { return client.read(), is_asked && client.received == "all"; });
    CHECK_FALSE(client.ended);
    go.notify();
    client.read_to_end();
    CHECK(client.was_cut != is_there);
  }
}

TEST_CASE("a stalled reader stops the writer, and its bytes reach no other stream") {
  Rig rig(1);
  End client;
  End server;
  std::string secret(128 << 20, 's');
  rig.start(client, server);
  server.unsent = secret;
  server.stuff();
  CHECK_FALSE(server.unsent.empty());
  client.socket = {};
  server.socket = {};
  rig.wait_until_empty();

  End next_client;
  End next_server;
  std::string data = noise(1 << 20, 3);
  rig.start(next_client, next_server);
  next_server.unsent = data;
  run_until([&] {
    next_server.write(), next_client.read();
    return next_client.received.size() >= data.size();
  });
  CHECK((next_client.received == data));
}

TEST_CASE("a stream that has chatted can still stall, flow again and end") {
  Rig rig(1);
  End client;
  End server;
  rig.start(client, server);
  auto chat = [&] {
    for (int i = 0; i < 40; i++) {
      client.socket.send("?");
      run_until([&] { return server.read(), std::exchange(server.received, "") == "?"; });
      server.socket.send("!");
      run_until([&] { return client.read(), std::exchange(client.received, "") == "!"; });
    }
  };
  chat();
  std::string data(32 << 20, 'd');
  server.unsent = data;
  server.stuff();
  CHECK_FALSE(server.unsent.empty());
  run_until([&] { return server.write(), client.read(), client.received.size() == data.size(); });
  client.received.clear();
  chat();
  SUBCASE("by a reset") { server.socket.cut_off({}); }
  SUBCASE("by a close") { server.socket = {}; }
  client.read_to_end();
  CHECK(client.received.empty());
  client.socket = {};
  rig.wait_until_empty();
}

TEST_CASE("a paused socket tells of a reset, also after a half-close") {
  struct Paused final : Watcher {
    void ready(Stream& /*stream*/, int /*events*/) override { FAIL("it wants no events"); }
    void failed(Stream& /*stream*/, Io /*failure*/) override { has_failed = true; }
    bool has_failed = false;
  } paused;
  End far;
  BufferedStream near = far.connect();
  near.stream->watch(&paused, kReadable);
  near.stream->watch(&paused, 0);
  far.socket.send("unread");
  SUBCASE("while it is open") {}
  SUBCASE("after a half-close") { far.socket.send_eof(); }
  SUBCASE("after its end was read") {
    far.socket.send_eof();
    while (!near.ended) near.read_now();
    near.stream->watch(&paused, 0);
  }
  for (int turn = 0; turn < 10; turn++) uv_run(loop(), UV_RUN_NOWAIT);
  CHECK_FALSE(paused.has_failed);
  far.socket.cut_off(error("gone"));
  run_until([&] { return paused.has_failed; });
}

TEST_CASE("last words arrive although the client is still writing") {
  Rig rig(4);
  End client;
  End server;
  std::string flood(64 << 20, 'f');
  std::string words = noise(200 << 10, 4);
  rig.start(client, server);
  client.unsent = flood;
  client.stuff();
  server.unsent = words;
  run_until(
      [&] { return server.write(), server.unsent.empty() && !server.socket.has_unsent_bytes(); });
  server.socket = {};  // with input unread, this is a reset
  client.stuff();
  client.read_to_end();
  CHECK((client.received == words));
  client.socket = {};
  rig.wait_until_empty();
}

}  // namespace
}  // namespace adbproxy
