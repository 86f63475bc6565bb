// What jobs on one link get of its bandwidth and of the memory budget.
#include <doctest/doctest.h>

#include <algorithm>
#include <list>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "proxy/core/gate/budget.h"
#include "proxy/core/net/stream.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/multiplexer.h"
#include "proxy/lab/link/turns.h"
#include "tests/unit/ends.h"
#include "tests/unit/link_end.h"

namespace adbproxy {
namespace {

const std::string kData(4 << 20, 'x');

// Two ends with no delay but that of our own steps. `near` has the memory that is given.
struct Downloads {
  explicit Downloads(size_t memory) : near(Multiplexer::Role::opens, memory) {}

  void round_trip() {
    REQUIRE(far.hear(near.speak()));
    REQUIRE(near.hear(far.speak()));
  }

  MuxStream& open(JobId job) {
    MuxStream& stream = near.mux.open();
    near.mux.assign(stream, job);
    round_trip();
    return stream;
  }

  int round_trips_for(MuxStream& stream, size_t size) {
    int count = 0;
    for (; size > 0; count++) {
      REQUIRE(far.hear(near.speak()));
      size -= far.mux.send(*far.mux.find(stream.id()), std::string_view(kData).substr(0, size));
      REQUIRE(near.hear(far.speak()));
      near.read(stream);
    }
    return count;
  }

  // What the far end could make the near one hold.
  size_t promised(const std::vector<uint32_t>& ids) {
    round_trip();
    size_t total = 0;
    for (uint32_t id : ids) total += far.mux.find(id)->credit() + near.mux.find(id)->unread();
    return total;
  }

  LinkEnd near;
  LinkEnd far{Multiplexer::Role::accepts};
};

TEST_CASE("a job's idle streams cost another less than half its speed") {
  for (size_t memory : {size_t{85} << 20, size_t{1} << 30}) {
    Downloads alone(memory);
    int usual = alone.round_trips_for(alone.open(2), 8 << 20);
    Downloads shared(memory);
    for (int i = 0; i < 150; i++) shared.round_trips_for(shared.open(1), 300'000);
    CHECK(shared.round_trips_for(shared.open(2), 8 << 20) < 2 * usual);
  }
}

TEST_CASE("all windows stay within the budget, and every job's streams still move") {
  constexpr size_t kMemory = 64 << 20;
  Downloads link(kMemory);
  std::vector<uint32_t> ids;
  for (JobId job = 1; job <= 6; job++) {
    for (int i = 0; i < 40; i++) {
      MuxStream& stream = link.open(job);
      CHECK(link.round_trips_for(stream, 200'000) <= 4);
      ids.push_back(stream.id());
    }
  }
  CHECK(link.promised(ids) <= link.near.budget.used());
  CHECK(link.near.budget.used() <= kMemory / 4 * 3);
  for (uint32_t id : ids) link.near.mux.close(*link.near.mux.find(id));
  CHECK(link.near.budget.used() == 0);
}

TEST_CASE("a busy stream gives its window back when memory gets short") {
  Downloads link(64 << 20);
  MuxStream& stream = link.open(1);
  link.round_trips_for(stream, 8 << 20);
  CHECK(link.promised({stream.id()}) == 4 << 20);
  Budget::Charge others(link.near.budget, Budget::For::need);
  others.set(48 << 20);
  link.round_trips_for(stream, 9 << 20);
  CHECK(link.promised({stream.id()}) <= kFirstWindow);
}

TEST_CASE(
    "jobs get equal bytes, whatever the number of their streams and the size of their sends") {
  const std::map<JobId, std::pair<uint32_t, size_t>> jobs = {
      {1, {50, 240 << 10}}, {2, {1, 16 << 10}}, {3, {7, 2000}}};
  Turns turns;
  for (auto [job, habit] : jobs) {
    for (uint32_t i = 0; i < habit.first; i++) turns.wait(job, job * 100 + i);
  }
  std::map<JobId, size_t> bytes;
  std::map<uint32_t, int> served;
  while (bytes[1] < 100 << 20) {
    uint32_t stream = turns.next();
    JobId job = stream / 100;
    REQUIRE(turns.may_send(job));
    turns.note_sent(job, jobs.at(job).second);
    bytes[job] += jobs.at(job).second;
    served[stream]++;
    turns.wait(job, stream);
  }
  for (auto [job, sent] : bytes) CHECK((sent > 99 << 20 && sent < 101 << 20));
  CHECK(served.size() == 58);
}

TEST_CASE("small messages need no turn, until their job is far ahead of one that waits") {
  Turns turns;
  turns.wait(1, 1);
  turns.note_sent(1, 1 << 20);
  CHECK((turns.may_send(1) && turns.may_send_small(1)));
  CHECK((!turns.may_send(2) && turns.may_send_small(2)));
  for (JobId job : {kNoJob, JobId{2}}) turns.note_sent(job, 1 << 20);
  CHECK((turns.may_send_small(kNoJob) && !turns.may_send_small(2)));
}

// A stream that always has more to send.
struct Flood final : Watcher {
  Flood(Link& link, JobId job) : stream(link.open()) {
    Link::assign(*stream, job);
    stream->watch(this, kWritable);
  }
  void ready(Stream& /*stream*/, int /*events*/) override {
    sent += stream->send(std::string_view(kData).substr(0, 240 << 10)).size;
  }

  StreamPtr stream;
  size_t sent = 0;
};

TEST_CASE("a full link gives a job with one stream as much as one with fifty") {
  End end;
  LinkEnd far(Multiplexer::Role::accepts);
  auto link = std::make_shared<Link>();
  link->attach(end.connect());
  std::list<Flood> floods;
  for (int i = 0; i <= 50; i++) floods.emplace_back(*link, i == 50 ? 2 : 1);
  auto carry_until = [&](size_t total) {
    run_until([&] {
      end.read();
      REQUIRE(far.hear(std::exchange(end.received, {})));
      for (uint32_t id : far.mux.take_news()) {
        if (id == 51) far.mux.assign(*far.mux.find(id), 2);
        far.read(*far.mux.find(id));
      }
      std::string answer = far.speak();
      REQUIRE(end.socket.send(answer).size == answer.size());
      return far.pipe.received() >= total;
    });
  };
  carry_until(32 << 20);  // by then its window is wider than what the sockets hold
  for (Flood& flood : floods) flood.sent = 0;
  carry_until(96 << 20);
  size_t all = 0;
  for (const Flood& flood : floods) all += flood.sent;
  CHECK((floods.back().sent > all / 3 && floods.back().sent < all / 3 * 2));
}

TEST_CASE("links keep no more for sending again than the budget allows, and heartbeats pass") {
  constexpr size_t kMemory = 16 << 20;
  Budget budget(kMemory);
  std::vector<StreamPtr> streams;
  size_t heartbeats = 0;
  const std::string message(1000, 'x');
  for (int i = 0; i < 20; i++) {
    auto link = std::make_shared<Link>(nullptr, budget);
    for (bool takes_more = true; takes_more && budget.room_for_clients() > 0;) {
      Stream& stream = *streams.emplace_back(link->open());
      Link::assign(stream, 1);
      for (int j = 0; j < 60; j++) takes_more = stream.send(message).size > 0;
      link->ping();
    }
    if (budget.room_for_clients() == 0 && link->stream_count() == 0)
      heartbeats += link->open()->send("ping").size / 4;
  }
  CHECK((budget.used() <= kMemory && heartbeats > 0));
  streams.clear();
  CHECK(budget.used() == 0);
}

}  // namespace
}  // namespace adbproxy
