#include <doctest/doctest.h>

#include <memory>

#include "protocol/text.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/stream.h"
#include "proxy/lab/link/link.h"
#include "tests/unit/ends.h"

namespace adbproxy {
namespace {

struct LinkToEnd {
  LinkToEnd() {
    link->attach(end.connect());
    link->ping();
  }

  End end;
  LinkPtr link = std::make_shared<Link>();
  StreamPtr stream = link->open();
};

void expect(End& end, const char* text) {
  run_until([&] { return end.read(), contains(end.received, text); });
}

// A ping flushes without a turn of the loop, so no timer decides these.
TEST_CASE("a link holds corked bytes until others follow") {
  LinkToEnd rig;
  CHECK(rig.stream->send_corked("first").size == 5);
  CHECK(rig.stream->send_corked("second").size == 6);
  rig.link->ping();
  rig.end.read();
  CHECK(!contains(rig.end.received, "first"));

  rig.stream->send("third");
  rig.link->ping();
  CHECK(rig.link->take_output().empty());
  expect(rig.end, "third");
  CHECK(rig.end.received.find("first") < rig.end.received.find("second"));
  CHECK(rig.end.received.find("second") < rig.end.received.find("third"));
}

TEST_CASE("corked bytes do not hold up what came before them on a link") {
  LinkToEnd rig;
  rig.stream->send("keystroke");
  rig.stream->send_corked("reply");
  rig.link->ping();
  CHECK(rig.link->take_output().empty());
}

TEST_CASE("corked bytes that nothing follows still arrive") {
  LinkToEnd rig;
  rig.stream->send_corked("alone");
  expect(rig.end, "alone");

  End client;
  BufferedStream socket = client.connect();
  socket.stream->send_corked("alone");
  expect(client, "alone");
}

}  // namespace
}  // namespace adbproxy
