// When a link gives up, and what the loss of its connection does. Its seconds pass by hand.
#include <doctest/doctest.h>

#include <memory>
#include <string>
#include <utility>

#include "protocol/text.h"
#include "proxy/core/net/stream.h"
#include "proxy/lab/link/link.h"
#include "tests/unit/ends.h"
#include "tests/unit/link_end.h"

namespace adbproxy {
namespace {

struct Path {
  Path() {
    reconnect();
    stream->send(std::string(5000, 'x'));
  }

  void reconnect() {
    link->detach();
    REQUIRE(link->resume(far.pipe.received()));
    REQUIRE(far.pipe.resume(link->received()));
    end = {};
    link->attach(end.connect());
  }

  // The far end says something, and the link has it.
  void speak() {
    far.pipe.outbox().append(link_frame('C', 99, 1));
    uint64_t before = link->received();
    end.socket.send(far.speak());
    run_until([&] { return link->received() > before || has_ended(); });
  }

  void listen() {
    uint64_t before = far.pipe.received();
    run_until([&] {
      end.read();
      REQUIRE(far.hear(std::exchange(end.received, {})));
      return far.pipe.received() > before;
    });
  }

  bool has_ended() const { return link->state() == Link::State::ended; }
  bool blames_mtu() const { return link->trouble() && contains(link->trouble()->text, "MTU"); }

  End end;
  LinkEnd far{Multiplexer::Role::accepts};
  LinkPtr link = std::make_shared<Link>();
  StreamPtr stream = link->open();
};

TEST_CASE("a link whose resumes bring no data ends, with a hint at the MTU") {
  Path path;
  for (int second = 1; second <= 75 && !path.has_ended(); second++) {
    if (path.link->state() == Link::State::silent) path.reconnect();
    path.link->tick();
  }
  CHECK((path.has_ended() && path.blames_mtu()));
  CHECK(path.stream->cause_of(path.stream->send("x")).kind == Error::Kind::link_lost);
}

TEST_CASE("so does one that hears the other end, while its own bytes never arrive") {
  Path path;
  for (int second = 1; second <= 75 && !path.has_ended(); second++) {
    path.speak();
    path.link->tick();
  }
  CHECK((path.has_ended() && path.blames_mtu()));
}

TEST_CASE("progress renews a link's patience, and a blackout is not blamed on the MTU") {
  Path path;
  for (int blackouts = 0; blackouts < 4; blackouts++) {
    for (int second = 0; second < 60; second++) path.link->tick();
    path.reconnect();
    REQUIRE(!path.link->trouble());
    path.listen();
    path.speak();
    path.link->tick();
    path.stream->send("more");
  }
  for (int second = 0; second <= 75 && !path.has_ended(); second++) path.link->tick();
  CHECK((path.has_ended() && contains(path.link->trouble()->text, "no connection for 75 s")));
}

// Gives whether a tied stream was cut once the connection had been missed.
bool is_cut_by(bool is_reset) {
  End end;
  StreamPtr accepted;
  auto link = std::make_shared<Link>([&](StreamPtr stream) { accepted = std::move(stream); });
  link->attach(end.connect());
  end.socket.send(link_record(link_frame('O', 1, 0)));
  run_until([&] { return accepted != nullptr; });
  Link::tie_to_connection(*accepted);
  if (is_reset) end.socket.cut_off(error("a reset"));
  if (!is_reset) end.socket.send_eof();
  link->ping();  // a write may be the first to learn of it
  run_until([&] { return link->trouble().has_value(); });
  return accepted->hung_up();
}

TEST_CASE("an orderly close cuts a tied stream where it was accepted, and a reset does not") {
  CHECK(is_cut_by(false));
  CHECK_FALSE(is_cut_by(true));
}

}  // namespace
}  // namespace adbproxy
