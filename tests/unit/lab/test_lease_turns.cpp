// Whose turn it is in a lab's queue, and who may take a kept lease over.
#include <doctest/doctest.h>

#include <algorithm>
#include <map>
#include <string>
#include <utility>
#include <vector>

#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/local_pool.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/messages.h"
#include "tests/unit/lease_bench.h"
#include "tests/unit/lease_world.h"

namespace adbproxy::simulation {
namespace {

TEST_CASE("the user with the fewest devices goes first, and then the oldest waiter") {
  Bench lab({{{"a"}}, {{"b"}}, {{"c"}}});
  for (int i = 1; i <= 6; i++) lab.ask(fmt::format("shard {}", i), {}, "team");
  CHECK(lab.outcome("shard 4").starts_with("number 1"));
  lab.ask("single", {}, "other");
  lab.ask("later", {}, "third");
  CHECK(lab.outcome("single").starts_with("number 1"));
  CHECK(lab.outcome("shard 4").starts_with("number 3"));
  lab.release("shard 1");
  CHECK(lab.outcome("single") == "a");
  lab.release("shard 2");
  CHECK(lab.outcome("later") == "b");
  lab.release("shard 3");
  CHECK(lab.outcome("shard 4") == "c");
}

TEST_CASE("devices that come free together are shared out") {
  Bench lab({{{"a"}}, {{"b"}}, {{"c"}}, {{"d"}}});
  lab.ask("all", {.count = 4});
  lab.outcome("all");
  for (const char* name : {"x1", "x2", "x3", "x4", "y1", "y2", "y3"}) lab.ask(name, {}, {name[0]});
  lab.release("all");
  for (const char* name : {"x1", "x2", "y1", "y2"}) CHECK(lab.outcome(name).size() == 1);
}

TEST_CASE("a user who has a device is overtaken eight times at most") {
  for (size_t count : {1, 3}) {
    Bench lab({{{"desk"}, 30}, {{"a"}}, {{"b"}}, {{"c"}}});
    std::vector recent = {*Want::parse("sdk=34")};
    lab.ask("desk", {.wants = {*Want::parse("sdk=30")}}, "busy");
    int asked = 0;
    auto add_stranger = [&] {
      std::string name = std::to_string(asked++);
      lab.ask(name, {.wants = recent}, name);
    };
    while (asked < 3) add_stranger();
    lab.outcome("desk");
    lab.ask("patient", {.wants = recent, .count = count}, "busy");
    int released = 0;
    while (lab.outcome("patient").starts_with("number") && released < 50) {
      add_stranger();
      lab.release(std::to_string(released++));
    }
    CHECK(released == 8 + count);
  }
}

LeaseRequest random_request(Bench& lab) {
  LeaseRequest request{.count = lab.world.below(4) == 0 ? 3U : 1U};
  if (lab.world.below(2) == 0) request.wants = {*Want::parse("sdk=34")};
  return request;
}

// Each user asks again as soon as it is served, so the lab is never idle.
TEST_CASE("nobody starves among users who never stop asking") {
  for (unsigned seed = 0; seed < 10; seed++) {
    CAPTURE(seed);
    Bench lab({{{"a"}}, {{"b"}}, {{"c"}}, {{"d"}}, {{"old"}, 30}});
    lab.world.random.seed(seed);
    struct Turn {
      std::string user;
      int grants_before;
      bool is_served = false;
    };
    std::map<std::string, Turn> jobs;
    int asked = 0;
    int grants = 0;
    auto add_job = [&](const std::string& user) {
      std::string name = std::to_string(++asked);
      lab.ask(name, random_request(lab), user);
      jobs[name] = {user, grants};
    };
    lab.ask("desk", {.wants = {*Want::parse("sdk=30")}}, "x");
    for (const char* user : {"x", "x", "x", "y", "y", "z", "v", "w"}) add_job(user);
    for (int round = 0; round < 150; round++) {
      lab.outcome("desk", 4000);
      std::vector<std::string> running;
      for (auto& [name, job] : jobs) {
        // Eight overtake each of a user's three waiters, besides the jobs that were there before.
        if (!job.is_served) REQUIRE(grants - job.grants_before <= 3 * 8 + 8 + 4);
        if (lab.news[name].state != LeaseStatus::State::held) continue;
        running.push_back(name);
        if (!std::exchange(job.is_served, true)) grants++;
      }
      if (running.empty()) continue;
      std::string ending = running[lab.world.below(std::ssize(running))];
      lab.release(ending);
      add_job(jobs.extract(ending).mapped().user);
    }
    CHECK(grants > 100);
  }
}

// With a lease of alice's on "a" that is kept for an hour.
struct KeptBench : Bench {
  KeptBench() : Bench({{{"a"}}}, LocalPool::AfterLease::reset) {
    ask("old", request, "alice");
    REQUIRE(outcome("old") == "a");
  }
  void crash(Millis silence = 0) {
    world.now++;
    host.process->disconnect(connections["old"], LeaseMachine::Parting::closed, silence);
  }

  LeaseRequest request{.wants = {*Want::parse("sdk=34"), *Want::parse("serial=a")},
                       .name = "desk",
                       .keep = 3'600'000};
};

TEST_CASE("a new job takes over its user's kept lease, with no queue and no reset") {
  for (bool asks_for_offer : {false, true}) {
    KeptBench lab;
    Process& process = *lab.host.process;
    Millis expires = process.find(lab.ids["old"])->expires = lab.world.now + 600'000;
    lab.ask("ci");
    lab.crash();
    std::ranges::reverse(lab.request.wants);
    if (asks_for_offer) {
      LeaseRequest request = lab.request;
      request.take = false;
      lab.ask("new", request, "alice");
      lab.outcome("new");
      CHECK(lab.news["new"].state == LeaseStatus::State::offered);
      CHECK(process.holds.at("a").id == lab.ids["old"]);
    }
    lab.ask("new", lab.request, "alice");
    CHECK(lab.outcome("new") == "a");
    CHECK(lab.host.phones[0].marks.empty());
    CHECK(process.find(lab.ids["old"]) == nullptr);
    CHECK(process.find(lab.ids["new"])->expires == expires);
    lab.release("new");
    CHECK(lab.outcome("ci") == "a");
    CHECK(lab.host.phones[0].marks == std::vector<std::string>{"reset"});
  }
}

TEST_CASE("no other job takes a kept lease over") {
  KeptBench lab;
  lab.ask("second terminal", lab.request, "alice");
  lab.outcome("old");
  lab.crash();
  lab.ask("other key", lab.request, "bob");
  lab.ask("other name", {.wants = lab.request.wants}, "alice");
  lab.ask("other wants", {.name = "desk"}, "alice");
  for (const char* name : {"second terminal", "other key", "other name", "other wants"})
    CHECK(lab.outcome(name).starts_with("number"));
}

TEST_CASE("a job that began during its predecessor's silence takes over when that is noticed") {
  KeptBench lab;
  lab.ask("new", lab.request, "alice");
  CHECK(lab.outcome("new", 50'000).starts_with("number 1"));
  lab.crash(70'000);
  CHECK(lab.outcome("new") == "a");
}

}  // namespace
}  // namespace adbproxy::simulation
