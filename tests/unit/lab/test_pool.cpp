// What a lab makes of its phones over minutes and days, and of a long queue.
#include <doctest/doctest.h>

#include <cstdint>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "protocol/text.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/host.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/labels.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/pool_news.h"
#include "proxy/lab/lease/pool_state.h"
#include "proxy/lab/lease/pool_status.h"
#include "tests/unit/lease_world.h"

namespace adbproxy::simulation {
namespace {

class Rack {
 public:
  explicit Rack(std::vector<Phone> phones, std::set<std::string> unplugged = {}) {
    host.phones = std::move(phones);
    host.recovers = true;
    host.process = std::make_shared<Process>(host);
    unplug(std::move(unplugged));
  }

  void ask(const std::string& name, LeaseRequest request = {}, Millis waited = 0) {
    world.now++;
    request.token = name;
    request.since = world.now - waited;
    uint64_t connection = host.process->connect(
        [this](const std::string& token, const LeaseStatus& status) { news[token] = status; });
    ids[name] =
        (*host.process->ask(connection, {.address = Ip::loopback4(), .link = name}, request))->id;
    host.process->step();
  }
  void release(const std::string& name) { host.process->end(*host.process->find(ids[name]), {}); }
  void unplug(std::set<std::string> serials) {
    pool().unplugged = std::move(serials);
    pool().is_stale = true;
    host.process->step();
  }
  void wait(Millis time, Millis step = 250) {
    for (Millis end = world.now + time; world.now < end; host.process->step()) world.now += step;
  }

  Pool& pool() const { return *host.process->pool; }
  bool holds(const std::string& name) { return news[name].state == LeaseStatus::State::held; }
  std::string status(const std::string& serial) const {
    return std::string(status_of(*pool().find(serial)).conditions().front());
  }
  std::string missing() const {
    std::string serials;
    for (const PoolEntry* entry : pool().missing()) append_item(serials, " ", entry->serial);
    return serials;
  }

  World world{1};
  Host host{world, "lab"};
  std::map<std::string, std::string> ids;
  std::map<std::string, LeaseStatus> news;
};

LeaseRequest wanting(const char* want) { return {.wants = {*Want::parse(want)}}; }

TEST_CASE("an idle phone is polled each minute, and a leased one never") {
  Rack rack({{{"a"}}, {{"b"}}, {{"c"}}});
  rack.ask("job", wanting("serial=a"));
  rack.wait(330'000);
  CHECK(rack.host.phone("a").polls == 0);
  CHECK(rack.host.phone("b").polls == 5);
  CHECK(rack.host.phone("b").inspections == 0);
  rack.host.phone("c").is_frozen = true;
  rack.wait(62'000);
  CHECK(rack.pool().find("c")->problem != "");
  rack.host.phone("c").is_frozen = false;
  rack.wait(90'000);
  CHECK(rack.pool().find("c")->problem == "");
}

TEST_CASE("a waiter sees a property change within ten seconds, among many phones") {
  std::vector<Phone> phones;
  for (int i = 100; i < 200; i++) phones.push_back({{std::to_string(i)}});
  Rack rack(phones);
  LeaseRequest request = wanting("sys.user.0.ce_available=true");
  rack.ask("job", request);
  rack.wait(5'000);
  CHECK(rack.news["job"].state == LeaseStatus::State::none);
  rack.host.phone("199").more_properties = "[sys.user.0.ce_available]: [true]\n";
  rack.wait(6'000);
  CHECK(rack.news["job"].serials == std::vector<std::string>{"199"});
}

TEST_CASE("a newcomer is held back until the leased phone with its number has answered") {
  for (bool is_clone : {false, true}) {
    Rack rack({{.serials = {"old"}, .number = "N7"}, {.serials = {"new"}, .number = "N7"}},
              {"new"});
    rack.ask("first");
    rack.wait(10'000);
    REQUIRE(rack.holds("first"));
    rack.host.phone("old").is_frozen = !is_clone;
    rack.unplug({});
    rack.ask("second");
    rack.wait(100'000);
    CHECK(rack.holds("second") == is_clone);
    rack.unplug({"old"});
    rack.wait(100'000);
    CHECK(rack.holds("second") == is_clone);
    rack.release("first");
    rack.wait(20'000);
    CHECK(rack.holds("second"));
  }
}

TEST_CASE("an unplugged phone is missed for a day, and sought ever less often") {
  Rack rack({{{"a"}}, {{"leased"}}, {{"usb", "wifi:1"}}, {{"retired"}}});
  rack.host.phone("retired").labels.names = kOutOfService;
  rack.ask("job", wanting("serial=leased"));
  rack.wait(10'000);
  rack.unplug({"a", "leased", "wifi:1", "retired"});
  CHECK(rack.missing() == "a retired");
  rack.wait(9'000);
  CHECK(rack.host.phone("a").inspections == 0);
  rack.wait(91'000);
  CHECK(rack.host.phone("a").inspections == 3);  // after 10, 30 and 70 seconds
  CHECK(rack.pool().find("a")->problem == "");
  CHECK(rack.host.phone("retired").inspections == 0);
  CHECK(rack.host.phone("leased").inspections == 1);  // its check
  rack.release("job");
  rack.unplug({"a", "leased"});
  CHECK(rack.missing() == "a leased");
  rack.wait(86'000'000, 100'000);
  CHECK(rack.missing() == "a leased");
  rack.wait(1'200'000, 100'000);
  CHECK(rack.missing() == "");
}

TEST_CASE("a phone that adb keeps listing anew as offline is recovered, ever less often") {
  Rack rack({Phone{.serials = {"a"}, .usb = "usb:1-1"}});
  Phone& phone = rack.host.phone("a");
  phone.state = "offline";
  Millis start = rack.world.now;
  for (int flaps = 1; flaps <= 20; flaps++) {
    rack.unplug({});
    rack.wait(4'000);
    rack.unplug({"a"});
    rack.wait(1'000);
    if (flaps == 1) CHECK(phone.recoveries.empty());
    if (flaps == 3) CHECK(phone.recoveries.size() == 1);
  }
  CHECK(phone.recoveries == std::vector<std::string>(3, "offline usb:1-1"));
  CHECK(rack.pool().find("a")->unusable_since == start);
  phone.state = "device";
  rack.unplug({});
  rack.ask("job");
  rack.wait(600'000);
  CHECK(rack.holds("job"));
  CHECK(phone.recoveries.size() == 3);
}

TEST_CASE("a phone that a job leaves in recovery is recovered, though not under its lease") {
  Rack rack({{{"a"}}});
  Phone& phone = rack.host.phone("a");
  rack.ask("job");
  rack.wait(10'000);
  notes_of(*rack.pool().find("a")->device).reboot_asked = rack.world.now;
  phone.state = "recovery";
  rack.unplug({});
  rack.wait(20'000);
  CHECK(phone.recoveries.empty());
  rack.release("job");
  rack.wait(4'000);
  CHECK(phone.recoveries == std::vector<std::string>{"recovery "});
}

TEST_CASE("a phone that reboots gets three minutes, and a boot loop no more") {
  for (bool loops : {false, true}) {
    Rack rack({{{"a"}}});
    Phone& phone = rack.host.phone("a");
    if (loops) phone.more_properties = "[sys.powerctl]: [reboot]\n";
    if (!loops) notes_of(*rack.pool().find("a")->device).reboot_asked = rack.world.now;
    for (int boots = 1; boots <= 19; boots++) {
      rack.unplug({"a"});
      if (loops) rack.unplug({});
      rack.wait(10'000);
      if (boots == 17) CHECK(phone.recoveries.empty());
    }
    CHECK(phone.recoveries == std::vector<std::string>{loops ? "booting " : "missing "});
    if (loops) CHECK(status_of(*rack.pool().find("a")).problem == "it has not booted");
  }
}

TEST_CASE("no recovery gets a port that another phone has taken, even while that one is away") {
  Rack rack({{.serials = {"dead"}, .usb = "usb:1-1"}, {.serials = {"new"}, .usb = "usb:1-1"}},
            {"new"});
  rack.unplug({"dead"});
  rack.unplug({"dead", "new"});
  rack.wait(15'000);
  CHECK(rack.host.phone("dead").recoveries == std::vector<std::string>{"missing "});
  CHECK(rack.host.phone("new").recoveries == std::vector<std::string>{"missing usb:1-1"});
}

TEST_CASE("nothing is offered or reserved while the adb server hangs") {
  Rack rack({{{"a"}}});
  rack.pool().outage = error("the adb server does not answer");
  rack.unplug({});
  rack.ask("job");
  rack.ask("page", {.once = true});
  rack.wait(10'000);
  CHECK(rack.news["job"] == LeaseStatus{LeaseStatus::State::waiting, rack.pool().outage->text});
  CHECK(rack.news["page"].state == LeaseStatus::State::down);
  CHECK_FALSE(rack.pool().find("a")->is_reserved);
  rack.pool().outage.reset();
  rack.unplug({});
  rack.wait(10'000);
  CHECK(rack.holds("job"));
}

TEST_CASE("a serial that went under a lease is not forgotten while its twin points at it") {
  Rack rack({{{"usb", "wifi:1"}}});
  rack.ask("job");
  rack.wait(10'000);
  rack.unplug({"usb"});
  rack.release("job");
  rack.wait(120'000);
  CHECK(rack.missing() == "");
  for (const PoolEntry* twin : rack.pool().find("wifi:1")->twins)
    CHECK(twin == rack.pool().find("usb"));
  rack.unplug({"usb"});
  CHECK(rack.pool().find("usb") == nullptr);
}

TEST_CASE("the missing are bounded, and the newest stay") {
  std::vector<Phone> phones;
  std::set<std::string> gone;
  phones.reserve(1001);
  for (int i = 0; i < 1001; i++) phones.push_back({{std::to_string(i)}});
  for (int i = 1; i < 1001; i++) gone.insert(std::to_string(i));
  Rack rack(phones);
  rack.unplug(gone);
  rack.wait(250);
  gone.insert("0");
  rack.unplug(gone);
  CHECK(rack.pool().missing().size() == 1000);
  CHECK(rack.missing().starts_with("0 "));
}

TEST_CASE("the survey calls no device free that a job cannot get") {
  Rack rack({{{"a"}}, {{"b"}}, {.serials = {"mute"}, .is_frozen = true}});
  CHECK(rack.status("a") == "free");
  CHECK(rack.status("mute") == "not answering");
  rack.ask("first");
  CHECK(rack.status("a") == "checking");
  rack.wait(10'000);
  rack.ask("pair", {.count = 2});
  CHECK(rack.status("b") == "reserved");
  rack.release("pair");
  rack.wait(250);
  CHECK(rack.status("b") == "free");
}

TEST_CASE("a long queue keeps its order, though not all of it is passed over for each waiter") {
  Rack rack({{{"a"}}});
  rack.ask("holder");
  rack.wait(10'000);
  for (int i = 1; i <= 200; i++) {
    rack.ask(std::to_string(i));
    REQUIRE(rack.news[std::to_string(i)].text.starts_with(fmt::format("number {} ", i)));
  }
  rack.ask("returning", {}, 5'000);
  rack.release("1");
  rack.release("2");
  rack.wait(5'000);
  CHECK(rack.news["returning"].text.starts_with("number 1 "));
  CHECK(rack.news["200"].text.starts_with("number 199 "));
  rack.ask("oldest", {}, 14'000);
  rack.release("holder");
  rack.wait(10'000);
  CHECK(rack.holds("oldest"));
}

}  // namespace
}  // namespace adbproxy::simulation
