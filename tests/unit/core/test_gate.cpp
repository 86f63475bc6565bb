#include <doctest/doctest.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <list>
#include <string>
#include <utility>

#include "protocol/text.h"
#include "proxy/core/gate/budget.h"
#include "proxy/core/gate/gate.h"

namespace adbproxy {
namespace {

struct Lab {
  // Gives how many streams the job got.
  size_t open_until_refused(const std::string& serial) {
    for (size_t count = 0;; count++) {
      auto admission = gate.admit_on_link(hub);
      REQUIRE(admission);  // it could be a heartbeat
      if (Status room = admission->take_share(hub, serial); !room) {
        refusal = room.error().text;
        return count;
      }
      admission->open(hub, serial, "shell:");
      streams.push_back(std::move(*admission));
    }
  }

  Gate gate{{}, 640, false};
  Client hub{Ip::loopback4(), "hub", "link", "key"};
  std::list<Admission> streams;
  std::string refusal;
};

TEST_CASE("no job takes the last streams, however many are greedy") {
  Lab lab;
  CHECK(lab.open_until_refused("first") == 240);
  CHECK(lab.refusal.starts_with("too many connections for one job: it has 240"));
  CHECK(lab.open_until_refused("second") == 80);
  for (int job = 0; job < 10; job++) CHECK(lab.open_until_refused(std::to_string(job)) >= 8);
  for (int job = 10; job < 100; job++) lab.open_until_refused(std::to_string(job));
  CHECK(lab.gate.admit_for(lab.hub));  // for the link's next connection
  lab.streams.clear();
  CHECK((lab.gate.uses().empty() && lab.gate.connections().used() == 0));
}

TEST_CASE("when others have all connections, a link gets its tracker and no job's stream") {
  Lab lab;
  for (const char* key : {"one", "other"}) {
    while (auto admission = lab.gate.admit_for({Ip{}, key, "", key}))
      lab.streams.push_back(std::move(*admission));
  }
  CHECK(lab.open_until_refused("phone") == 0);
  CHECK(contains(lab.refusal, "the limit is 640"));
  CHECK(lab.open_until_refused("") == 1);
  for (int job = 0; job < 100; job++) {
    lab.hub.link = std::to_string(job);
    lab.open_until_refused("");
  }
  CHECK(lab.gate.admit_on_link(lab.hub));
}

TEST_CASE("a short budget refuses jobs' streams and unfinished requests, and nothing of our own") {
  Lab lab;
  std::string begun = "ffff" + std::string(100, 'x');
  auto unfinished = Gate::admit_unfinished(begun);
  CHECK(memory_budget().used() >= 0xffff);
  Budget::Charge others(memory_budget(), Budget::For::need);
  others.set(memory_budget().room_for_clients());
  CHECK(lab.open_until_refused("phone") == 0);
  CHECK(contains(lab.refusal, "memory budget"));
  CHECK_FALSE(Gate::admit_unfinished(begun));
  CHECK_FALSE(Gate::admit_unfinished("0"));
  CHECK(Gate::admit_unfinished("000chost:"));
  CHECK(Gate::admit_unfinished(begun + std::string(0xffff, 'x')));
}

TEST_CASE("the memory limit is the least of a cgroup's and of those above it") {
  std::string root = std::filesystem::temp_directory_path() / "cgroups-XXXXXX";
  REQUIRE(mkdtemp(root.data()) != nullptr);
  auto write = [&](const std::string& name, const char* text) {
    std::filesystem::create_directories(std::filesystem::path(root + name).parent_path());
    std::ofstream(root + name) << text;
  };
  const size_t usual = memory_limit(root);
  write("/proc/self/cgroup", "0::/system.slice/hub.service\n");
  write("/sys/fs/cgroup/system.slice/hub.service/memory.max", "max\n");
  CHECK(memory_limit(root) == usual);
  write("/sys/fs/cgroup/system.slice/memory.max", "9000000\n");
  CHECK(memory_limit(root) == 9000000);
  write("/sys/fs/cgroup/system.slice/hub.service/memory.high", "8000000\n");
  CHECK(memory_limit(root) == 8000000);
  write("/proc/self/cgroup", "0::/\n");
  write("/sys/fs/cgroup/memory.max", "7000000\n");
  CHECK(memory_limit(root) == 7000000);
  // Version 1, in a container that sees only its own group.
  write("/proc/self/cgroup", "5:cpu,cpuacct:/docker/1f\n4:memory:/docker/1f\n");
  write("/sys/fs/cgroup/memory/memory.limit_in_bytes", "6000000\n");
  CHECK(memory_limit(root) == 6000000);
  std::filesystem::remove_all(root);
}

}  // namespace
}  // namespace adbproxy
