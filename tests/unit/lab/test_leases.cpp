#include <cstdint>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "protocol/text.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/host.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/labels.h"
#include "proxy/lab/lease/local_pool.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/messages.h"
#include "tests/unit/lease_bench.h"
#include "tests/unit/lease_world.h"

namespace adbproxy::simulation {
namespace {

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
        "number 1 in the queue; a is leased to first (127.0.0.1); b is reserved for a waiting job");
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

TEST_CASE("a device that fails its check costs a job neither its turn nor the device's return") {
  Bench lab({{{"a"}}, {{"b"}}});
  lab.host.phones[0].broken_until = lab.world.now + 100'000;
  lab.ask("first");
  lab.ask("second");
  lab.ask("third");
  CHECK(lab.outcome("second") == "b");
  CHECK(lab.outcome("first").starts_with("number 1 in the queue; a is set aside: it is broken"));
  CHECK(lab.outcome("first", 300'000) == "a");
}

TEST_CASE("a phone is leased once, by its cable, whatever serials it has") {
  Bench lab({{{"usb", "10.0.0.5:5555"}}});
  lab.ask("pair", {.count = 2});
  lab.ask("first");
  lab.ask("second");
  CHECK(lab.outcome("pair").starts_with("fewer than 2 devices match"));
  CHECK(lab.outcome("first") == "usb");
  lab.unplug({"usb"});
  CHECK(lab.outcome("second").starts_with("number 1 in the queue; 10.0.0.5:5555 is busy as usb"));
  lab.release("first");
  CHECK(lab.outcome("second") == "10.0.0.5:5555");
  lab.release("second");
  lab.unplug({});
  lab.host.phones[0].broken_until = kNever;
  lab.ask("third");
  CHECK(contains(lab.outcome("third"), "usb is set aside"));
  CHECK(lab.outcome("pair").starts_with("fewer than 2 devices match"));
}

TEST_CASE("a job inside another waits for any device but that job's") {
  Bench lab({{{"a"}}, {{"b"}}, {{"c"}}, {{"d"}}, {{"usb", "wifi:1"}}});
  lab.ask("others", {.count = 4});
  lab.ask("outer", {.wants = {*Want::parse("serial=wifi:1")}, .job = "1"});
  CHECK(lab.outcome("outer") == "wifi:1");
  lab.ask("all", {.count = 5, .within = "0,1"});
  lab.ask("one", {.within = "1"});
  CHECK(lab.outcome("all").ends_with("drop the inner `adbproxy run`"));
  CHECK(lab.outcome("one").starts_with("number 1"));
}

TEST_CASE("phones that share a number are one only if nothing tells them apart") {
  auto count = [](const std::string& number, const std::string& other_boot_id,
                  const std::string& other_serial = "b") {
    Bench lab({{.serials = {"emulator-5556"}, .number = "own"},
               {.serials = {"a"}, .number = number, .boot_id = "1"},
               {.serials = {other_serial}, .number = number, .boot_id = other_boot_id}});
    lab.ask("all", {.count = 3});
    return lab.outcome("all").starts_with("fewer") ? 2 : 3;
  };
  CHECK(count("28051FDH200ABC", "1") == 2);
  CHECK(count("28051FDH200ABC", "") == 2);
  CHECK(count("28051FDH200ABC", "2") == 3);
  for (const char* shared : {"", "0123456789ABCDEF", "00000000", "unknown", "EMULATOR34X1X19X0"})
    CHECK(count(shared, "1") == 3);
  CHECK(count("", "2", "127.0.0.1:5557") == 2);
}

TEST_CASE("a clone that reboots under a lease does not take the others with it") {
  Bench lab({{.serials = {"a"}, .number = "clone"}, {.serials = {"b"}, .number = "clone"}});
  lab.ask("first");
  CHECK(lab.outcome("first") == "a");
  lab.unplug({"a"});
  lab.ask("second");
  CHECK(lab.outcome("second") == "b");
}

TEST_CASE("a job whose connection closed keeps its device for a minute, unless that is wanted") {
  for (auto after_lease : {LocalPool::AfterLease::free, LocalPool::AfterLease::reset}) {
    Bench lab({{{"a"}}, {{"b"}}}, after_lease);
    lab.ask("first");
    lab.ask("second");
    CHECK(lab.outcome("second") == "b");
    Process& process = *lab.host.process;
    for (const char* name : {"first", "second"})
      process.disconnect(lab.connections[name], LeaseMachine::Parting::closed);
    lab.outcome("first", 30'000);
    CHECK(process.holds.size() == 2);
    lab.ask("third");
    CHECK(lab.outcome("third") == "a");
    CHECK(process.find(lab.ids["second"]) != nullptr);
    lab.outcome("first", 11'000);
    CHECK(process.find(lab.ids["second"]) == nullptr);
  }
}

TEST_CASE("a job whose connection broke keeps its device for a minute, though that is wanted") {
  Bench lab({{{"a"}}});
  lab.ask("first");
  CHECK(lab.outcome("first") == "a");
  lab.ask("second");
  lab.host.process->disconnect(lab.connections["first"], LeaseMachine::Parting::broken);
  CHECK(lab.outcome("second", 59'000).starts_with("number 1"));
  CHECK(lab.outcome("second") == "a");
}

TEST_CASE("a waiter has given up if it leaves or dies, and not if its connection breaks") {
  Bench lab({{{"a"}}});
  for (const char* name : {"holder", "leaves", "dies", "cut off"})
    lab.ask(name, {.wants = {*Want::parse("sdk=34")}});
  CHECK(lab.outcome("holder") == "a");
  Process& process = *lab.host.process;
  lab.release("leaves");
  process.disconnect(lab.connections["dies"], LeaseMachine::Parting::closed);
  process.disconnect(lab.connections["cut off"], LeaseMachine::Parting::broken);
  lab.release("holder");
  CHECK(process.unserved == std::vector<std::string>{"leaves", "dies"});
}

TEST_CASE("a kept lease outlasts either parting for its time, though its device is wanted") {
  using Parting = LeaseMachine::Parting;
  for (Parting parting : {Parting::closed, Parting::fell_silent}) {
    Bench lab({{{"a"}}});
    Process& process = *lab.host.process;
    lab.ask("desk", {.keep = 600'000});
    CHECK(lab.outcome("desk") == "a");
    CHECK(lab.news["desk"].keeps);
    lab.ask("ci");
    // A return starts the time anew.
    for (bool returns : {true, false}) {
      process.disconnect(lab.connections["desk"], parting);
      Millis gone = parting == Parting::fell_silent ? kLeaseSilence : 0;
      CHECK(lab.outcome("ci", 599'000 - gone).starts_with("number 1"));
      CHECK(process.holds.at("a").holder_text() == "desk (127.0.0.1), who is away");
      if (!returns) break;
      lab.ask("desk", {.held = true, .keep = 600'000});
      CHECK(process.holds.at("a").holder_text() == "desk (127.0.0.1)");
    }
    CHECK(lab.outcome("ci") == "a");
  }
}

TEST_CASE("a drain takes offers back and serves only lapsed holders and inner jobs") {
  Bench lab({{{"a"}}, {{"b"}}, {{"c"}}});
  Process& process = *lab.host.process;
  lab.ask("late");
  CHECK(lab.outcome("late") == "a");
  lab.ask("running");
  CHECK(lab.outcome("running") == "b");
  process.disconnect(lab.connections["late"], LeaseMachine::Parting::fell_silent);
  lab.ask("choosing", {.wants = {*Want::parse("serial=c")}, .take = false});
  lab.outcome("choosing", 5000);
  CHECK(lab.news["choosing"].state == LeaseStatus::State::offered);
  process.drain();
  lab.ask("choosing");
  lab.ask("new");
  for (const char* name : {"choosing", "new"}) CHECK(lab.outcome(name).starts_with("it restarts"));
  CHECK(process.running_jobs() == 1);
  lab.ask("late", {.held = true});
  CHECK(lab.outcome("late") == "a");
  lab.ask("inner", {.within = "1"});
  CHECK(lab.outcome("inner") == "c");
  for (const char* name : {"late", "running", "inner"}) lab.release(name);
  CHECK(lab.outcome("new").starts_with("it restarts"));
  CHECK(process.running_jobs() == 0);
}

TEST_CASE("labels are read as people type them, and a bad line takes its devices out of service") {
  auto read = parse_labels(
      "\xef\xbb\xbf# lab\r\nA1\tSIM, camera#top shelf\rB: Out-Of-Service # hot\nA1 5g sim\n");
  CHECK(read->by_serial.at("A1") == Labels{"sim,camera,5g", "top shelf"});
  CHECK(read->by_serial.at("B").is_out_of_service());
  CHECK(parse_labels("A checkout office")->by_serial.at("A").names == "checkout,office");
  for (const char* line :
       {"A out of service", "A out_of_service", "A out-of-order", "out-of-service A", "A device",
        "A 1A161FDF600XYZ out-of-service", "A emulator-5554", "A label=sim", "A sim // top",
        "A sim - top shelf", "A#1 sim", "A\xc2\xa0sim", "A \"sim\""}) {
    CAPTURE(line);
    auto parsed = parse_labels("\nB sim\n" + std::string(line) + "\nC sim");
    REQUIRE(parsed->bad_lines.size() == 1);
    CHECK(parsed->bad_lines[0].text.starts_with("3: "));
    CHECK(parsed->by_serial == LabelsBySerial{{"B", {"sim", ""}}, {"C", {"sim", ""}}});
    CHECK(parsed->suspects.at("A").is_out_of_service());
  }
  CHECK(parse_labels("A 10.0.0.5:5555 sim")->suspects.contains("10.0.0.5:5555"));
  CHECK(parse_labels("'A B': sim!")->suspects.contains("A B"));
  CHECK(parse_labels("* Out of service")->suspects.contains("*"));
  CHECK_FALSE(parse_labels("* sim!")->suspects.contains("*"));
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
