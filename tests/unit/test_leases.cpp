#include "tests/unit/lease_world.h"

namespace adbproxy::simulation {
namespace {

// One lab, and holders that speak to its machine directly.
class Bench {
 public:
  explicit Bench(std::vector<Phone> phones, LocalPool::AfterLease after_lease = {}) {
    host.phones = std::move(phones);
    host.resets = after_lease == LocalPool::AfterLease::reset;
    host.process = std::make_shared<Process>(host);
  }

  void ask(const std::string& name, LeaseRequest request = {}) {
    request.token = request.name = name;
    request.since = ++world.now;
    request.alone = true;
    Client holder{.address = Ip::loopback4(), .link = name};
    connections[name] = host.process->connect(
        [this](const std::string& token, const LeaseStatus& status) { news[token] = status; });
    ids[name] = (*host.process->ask(connections[name], holder, request))->id;
  }
  void release(const std::string& name) { host.process->end(*host.process->find(ids[name]), {}); }

  // Its serials, or else its news, after a while.
  std::string outcome(const std::string& name, Millis wait = 20'000) {
    for (Millis end = world.now + wait; world.now < end; world.now += 500) host.process->step();
    std::string serials;
    for (const std::string& serial : news[name].serials) append_item(serials, " ", serial);
    return news[name].state == LeaseStatus::State::held ? serials : news[name].text;
  }

  World world{1};
  Host host{world, "lab"};
  std::map<std::string, std::string> ids;
  std::map<std::string, uint64_t> connections;
  std::map<std::string, LeaseStatus> news;
};

TEST_CASE("an older job keeps the free devices that it needs, and jobs for others pass it") {
  Bench lab({{{"a"}}, {{"b"}}, {{"old"}, 30}});
  std::vector recent = {*Want::parse("sdk=34")};
  lab.ask("first", {.wants = recent});
  lab.ask("pair", {.wants = recent, .count = 2});
  lab.ask("small", {.wants = recent});
  lab.ask("any");
  lab.ask("greedy", {.count = 4});
  CHECK(lab.outcome("first") == "a");
  CHECK(lab.outcome("pair") ==
        "number 1 in the queue; a is leased to first (127.0.0.1); b is free");
  CHECK(lab.outcome("small").starts_with("number 2"));
  CHECK(lab.outcome("any") == "old");
  CHECK(lab.outcome("greedy").starts_with("fewer than 4 devices match"));
  lab.release("first");
  CHECK(lab.outcome("pair") == "a b");
  CHECK(lab.outcome("small").starts_with("number 1"));
}

TEST_CASE("no device is kept idle for the sake of one that may never be free") {
  Bench lab({{{"a"}}, {{"b"}}}, LocalPool::AfterLease::reset);
  lab.ask("first");
  CHECK(lab.outcome("first") == "a");
  lab.host.phones[0].broken_until = kNever;
  lab.release("first");
  lab.ask("pair", {.count = 2});
  lab.ask("small");
  CHECK(lab.outcome("pair").starts_with("number 1 in the queue; a is set aside: it is broken"));
  CHECK(lab.outcome("small") == "b");
}

TEST_CASE("the lease file's version 1 stays as it is, and any cut is noticed") {
  const std::string text = "adbproxy leases 1\nname=a+%26+b&serial=x&serial=y\nend\n";
  auto file = LeaseFile::parse(text);
  CHECK(file->whole);
  CHECK(file->records.at(0).get("name") == "a & b");
  CHECK(LeaseFile::text({{"only", file->records.at(0).text()}}) == text);
  for (size_t size = 0; size < text.size(); size++) {
    auto torn = LeaseFile::parse(text.substr(0, size));
    CHECK_FALSE(torn->whole);
    CHECK((torn->records.empty() || torn->records[0].all("serial").size() == 2));
  }
}

}  // namespace

}  // namespace adbproxy::simulation
