#include <doctest/doctest.h>

#include <array>
#include <functional>
#include <string>
#include <string_view>
#include <utility>

#include "proxy/gate/gate.h"
#include "proxy/gate/trace.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/system.h"
#include "proxy/loop/task.h"
#include "proxy/net/address.h"
#include "proxy/net/buffered_stream.h"
#include "proxy/net/listener.h"
#include "proxy/net/socket.h"
#include "proxy/relay/relay.h"
#include "tests/unit/noise.h"

namespace adbproxy {
namespace {

void run_until(const std::function<bool()>& condition) {
  for (Deadline deadline = after(60s); !condition(); uv_run(loop(), UV_RUN_NOWAIT)) {
    if (passed(deadline)) FAIL("the condition never held");
  }
}

// The far end of one of a relay's sockets.
struct End {
  BufferedStream connect() {
    Socket near;
    auto listener = Listener::open(Address(Ip::loopback4(), 0),
                                   [&](Socket accepted, const Ip&) { near = std::move(accepted); });
    socket = std::move(*Socket::dial((*listener)->address()));
    run_until([&] { return static_cast<bool>(near); });
    return BufferedStream(std::move(near));
  }
  void write() { unsent.remove_prefix(socket.send(unsent).size); }
  void read() {
    static std::array<char, 1 << 16> chunk;
    Io io = socket.receive(chunk);
    received.append(chunk.data(), io.size);
    ended = io.ended();
  }
  void read_to_end() {
    run_until([&] { return read(), ended; });
  }
  // Writes until the relay has stopped taking bytes.
  void stuff() {
    for (int idle = 0; idle < 200 && !unsent.empty(); uv_run(loop(), UV_RUN_NOWAIT)) {
      size_t before = unsent.size();
      write();
      idle = unsent.size() == before ? idle + 1 : 0;
    }
  }

  Socket socket;
  std::string_view unsent;
  std::string received;
  bool ended = false;
};

struct Rig {
  explicit Rig(size_t pipes) : relays(pipes) {}
  void start(End& client, End& server, const char* early_in = "", const char* early_out = "") {
    BufferedStream from_client = client.connect();
    BufferedStream from_server = server.connect();
    from_client.unread = early_in;
    from_server.unread = early_out;
    relays.start(std::move(from_client), std::move(from_server),
                 std::move(*gate.admit_for(Ip::loopback4())));
  }
  void wait_until_empty() const {
    run_until([&] { return gate.connections().used() == 0; });
  }

  Gate gate{{}, 100, 0, false};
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
  SUBCASE("by a reset") { server.socket.abort(); }
  SUBCASE("by a close") { server.socket = {}; }
  client.read_to_end();
  CHECK(client.received.empty());
  client.socket = {};
  rig.wait_until_empty();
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

Task<> spin_until(const bool& is_done, int& turns) {
  for (; !is_done && turns < 1000; turns++) co_await sleep_for(0ms);
}

Task<> note_input(Socket& socket, bool& has_come) {
  has_come = co_await socket.wait(kReadable, Deadline::never);
}

TEST_CASE("a chain of sleeps of no time lets the sockets have their turn") {
  End end;
  BufferedStream near = end.connect();
  near.socket.send("x");
  run_until([&] { return end.socket.peek().size > 0; });
  bool has_come = false;
  int turns = 0;
  Task<> waiting = note_input(end.socket, has_come);
  Task<> spinning = spin_until(has_come, turns);
  run_until([&] { return spinning.done(); });
  CHECK(turns <= 2);
}

TEST_CASE("timers fire by deadline and then by start, unless they were stopped") {
  std::string order;
  Timer late([&] { order += 'l'; });
  Timer stopped([&] { order += 's'; });
  Timer first([&] { order += 'f', stopped.stop(); });
  Timer again([&] { order += 'a'; });
  late.start(after(2ms));
  for (Timer* timer : {&again, &first, &stopped, &again}) timer->start(after(0ms));
  run_until([&] { return !late.running(); });
  CHECK(order == "fal");
}

Task<> take_turn(KeyedMutex& turns, std::string& order, char name, Event& go, Duration patience) {
  auto turn = co_await turns.take("device", patience);
  order += turn ? name : '-';
  if (turn) co_await go.wait();
}

TEST_CASE("turns go in order, past waiters that gave up or were cancelled") {
  KeyedMutex turns;
  Event go;
  std::string order;
  TaskSet jobs;
  jobs.add(take_turn(turns, order, 'a', go, 1h));
  jobs.add(take_turn(turns, order, 'b', go, 0ms));
  Task<> cancelled = take_turn(turns, order, 'c', go, 1h);
  jobs.add(take_turn(turns, order, 'd', go, 1h));
  run_until([&] { return order == "a-"; });
  cancelled = {};
  Task<> all = jobs.wait_until_idle();
  run_until([&] { return go.notify(), all.done(); });
  CHECK(order == "a-d");
  CHECK(turns.idle());
}

}  // namespace
}  // namespace adbproxy
