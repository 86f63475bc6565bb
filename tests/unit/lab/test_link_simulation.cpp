#include <doctest/doctest.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <random>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "proxy/lab/link/multiplexer.h"
#include "tests/unit/link_end.h"
#include "tests/unit/noise.h"

namespace adbproxy {
namespace {

using Peer = MuxStream::Peer;

constexpr size_t kHeadStart = 2 << 20;

struct Pair {
  // What was on its way is lost, and each end tells the other what it has.
  void reconnect() {
    uint64_t near_has = near.pipe.received();
    REQUIRE(near.pipe.resume(far.pipe.received()));
    REQUIRE(far.pipe.resume(near_has));
  }

  void settle() {
    for (bool moves = true; moves;) {
      std::string up = near.speak();
      REQUIRE(far.hear(up));
      std::string down = far.speak();
      REQUIRE(near.hear(down));
      moves = !up.empty() || !down.empty();
    }
  }

  LinkEnd near{Multiplexer::Role::opens};
  LinkEnd far{Multiplexer::Role::accepts};
};

// Gives false if the cuts lie beyond the end of both directions.
bool survives_cuts_at(size_t up, size_t down) {
  Pair pair;
  MuxStream& whole = pair.near.mux.open();
  MuxStream& doomed = pair.near.mux.open();
  pair.settle();
  pair.near.mux.send(whole, "request");
  pair.near.mux.send_eof(whole);
  pair.near.mux.send(pair.near.mux.open(), "late");
  pair.far.mux.send(*pair.far.mux.find(1), "reply");
  pair.far.mux.send(*pair.far.mux.find(2), "part");
  pair.far.mux.cut_off(*pair.far.mux.find(2), error("it went").as(Error::Kind::device_lost));
  std::string upward = pair.near.speak();
  std::string downward = pair.far.speak();
  REQUIRE(pair.far.hear(upward.substr(0, up)));
  REQUIRE(pair.near.hear(downward.substr(0, down)));
  pair.reconnect();
  REQUIRE(pair.far.hear(pair.near.speak(up)));  // the next connection is cut too
  pair.reconnect();
  pair.settle();

  MuxStream& served = *pair.far.mux.find(1);
  REQUIRE((pair.far.read(served) == "request" && served.peer() == Peer::half_closed));
  REQUIRE(pair.far.read(*pair.far.mux.find(3)) == "late");
  pair.far.mux.close(served);
  pair.settle();
  REQUIRE((pair.near.read(whole) == "reply" && whole.peer() == Peer::ended));
  REQUIRE((pair.near.read(doomed) == "part" && doomed.peer() == Peer::cut));
  REQUIRE((doomed.cause().kind == Error::Kind::device_lost && doomed.cause().text == "it went"));
  return up <= upward.size() || down <= downward.size();
}

TEST_CASE("a link loses and repeats nothing, at whatever bytes its two directions are cut") {
  for (size_t up = 0; survives_cuts_at(up, SIZE_MAX); up++) {
    for (size_t down = 0; down < 80; down++) survives_cuts_at(up, down);
  }
}

// One direction of a stream, which knows what it is to carry.
struct Transfer {
  void step(std::mt19937& random) {
    MuxStream* sending = from->mux.find(id);
    if (sending != nullptr)
      sent += from->mux.send(*sending, std::string_view(data).substr(sent, random() % 100'000));
    MuxStream* reading = to->mux.find(id);
    if (reading != nullptr && !is_stalled) got += to->read(*reading, random() % 200'000);
  }

  LinkEnd* from;
  LinkEnd* to;
  uint32_t id;
  std::string data;
  bool is_stalled;
  size_t sent = 0;
  std::string got{};
};

TEST_CASE(
    "streams arrive whole through lost connections, and a stalled reader stops only its own") {
  for (int seed = 0; seed < 12; seed++) {
    std::mt19937 random(seed);
    Pair pair;
    std::vector<Transfer> transfers;
    for (int i = 0; i < 4; i++) {
      uint32_t id = pair.near.mux.open().id();
      transfers.push_back({&pair.near, &pair.far, id, noise(random() % 400'000, seed + i), i == 0});
      transfers.push_back({&pair.far, &pair.near, id, noise(random() % 400'000, seed - i), i == 1});
    }
    auto is_done = [](const Transfer& each) {
      return each.is_stalled || each.got.size() >= each.data.size();
    };
    std::array<std::string, 2> wires;
    for (int steps = 0; !std::ranges::all_of(transfers, is_done); steps++) {
      REQUIRE(steps < 100'000);
      transfers[random() % transfers.size()].step(random);
      size_t side = random() % 2;
      wires[side] += (side == 0 ? pair.near : pair.far).speak(random() % 60'000);
      size_t arriving = random() % (wires[side].size() + 1);
      REQUIRE((side == 0 ? pair.far : pair.near).hear(wires[side].substr(0, arriving)));
      wires[side].erase(0, arriving);
      if (random() % 20 > 0) continue;
      wires = {};
      pair.reconnect();
    }
    for (const Transfer& each : transfers) {
      size_t window = each.from == &pair.near ? kFirstWindow : kHeadStart;
      REQUIRE((each.is_stalled ? each.sent <= window : each.got == each.data));
    }
  }
}

// Each reader keeps up for a moment, and so earns a wide window, and then stops.
size_t held_by_unread_downloads(int count) {
  Pair pair;
  std::string data(5 << 20, 'x');
  size_t promised = 0;
  for (int i = 0; i < count; i++) {
    MuxStream& reading = pair.near.mux.open();
    pair.settle();
    MuxStream& sending = *pair.far.mux.find(reading.id());
    pair.far.mux.send(sending, data);
    pair.settle();
    pair.near.read(reading);
    pair.settle();
    REQUIRE(sending.credit() >= kFirstWindow);
    promised += sending.credit();
  }
  return promised;
}

TEST_CASE("the windows of a link are bounded, and every stream still gets one") {
  CHECK(held_by_unread_downloads(1) == 4 << 20);
  CHECK(held_by_unread_downloads(20) < 48 << 20);
  CHECK(held_by_unread_downloads(200) < 144 << 20);
}

TEST_CASE("the first few downloads need not ask for a window, and give it back at their end") {
  Pair pair;
  auto first_credit = [&] {
    uint32_t id = pair.near.mux.open().id();
    pair.settle();
    return pair.far.mux.find(id)->credit();
  };
  for (int i = 0; i < 9; i++) CHECK(first_credit() == kHeadStart);
  CHECK(first_credit() == kFirstWindow);
  pair.near.mux.close(*pair.near.mux.find(1));
  CHECK(first_credit() == kHeadStart);
}

TEST_CASE("the first few uploads get a window without asking, once they are being read") {
  Pair pair;
  auto credit_after = [&](size_t size) {
    MuxStream& sending = pair.near.mux.open();
    pair.near.mux.send(sending, std::string(size, 'x'));
    pair.settle();
    REQUIRE(sending.credit() == kFirstWindow - size);
    pair.far.read(*pair.far.mux.find(sending.id()));
    pair.settle();
    return sending.credit();
  };
  CHECK(credit_after(100) == kFirstWindow - 100);
  for (int i = 0; i < 9; i++) CHECK(credit_after(kFirstWindow / 2) == kHeadStart);
  CHECK(credit_after(kFirstWindow / 2) == kFirstWindow);
}

TEST_CASE("nonsense and an overrun fail the link") {
  std::string open = link_frame('O', 1, 0);
  std::string most = link_frame('D', 1, 16384, std::string(16384, 'x'));
  std::string window = open + most + most + most + most;
  CHECK(LinkEnd(Multiplexer::Role::accepts).hear(link_record(window)));
  for (const std::string& frames :
       {window + link_frame('D', 1, 1, "x"), open + open, link_frame('O', 0, 0),
        link_frame('?', 1, 0), open + link_frame('H', 1, 0) + link_frame('D', 1, 1, "x"),
        open + link_frame('C', 1, UINT32_MAX), link_frame('X', 1, 5000), link_frame('D', 7, 20000)})
    CHECK_FALSE(LinkEnd(Multiplexer::Role::accepts).hear(link_record(frames)));
  CHECK_FALSE(LinkEnd(Multiplexer::Role::opens).hear(link_record(open)));
  CHECK_FALSE(LinkEnd(Multiplexer::Role::opens).hear(link_record("", 1)));
  CHECK_FALSE(LinkEnd(Multiplexer::Role::opens).pipe.resume(1));
}

TEST_CASE("the end of a link cuts its streams with its cause, but for those that are whole") {
  Pair pair;
  MuxStream& whole = pair.near.mux.open();
  MuxStream& open = pair.near.mux.open();
  pair.settle();
  pair.far.mux.close(*pair.far.mux.find(whole.id()));
  pair.far.mux.end_all(error("restarted").as(Error::Kind::hub_lost));
  pair.settle();
  CHECK(whole.peer() == Peer::ended);
  CHECK((open.peer() == Peer::cut && open.cause().kind == Error::Kind::hub_lost));
  CHECK(pair.near.mux.open().peer() == Peer::cut);
}

}  // namespace
}  // namespace adbproxy
