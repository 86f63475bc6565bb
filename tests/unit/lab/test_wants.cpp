// What a job asks for, and the properties that answer it.
#include <doctest/doctest.h>

#include <array>
#include <random>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/text.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/messages.h"

namespace adbproxy {
namespace {

TEST_CASE("wants") {
  auto accepts = [](const char* want, const char* value) {
    return Want::parse(want)->accepts(value);
  };
  for (auto [want, value] :
       std::to_array<std::pair<const char*, const char*>>({{"sdk=30..34", "34"},
                                                           {"sdk=34..", "100"},
                                                           {"sdk=..9, 30", "30"},
                                                           {"model=Pixel_7", "Pixel 7"},
                                                           {"model=Pixel 7*", "Pixel_7a"},
                                                           {"model=SM-G9*", "SM_G991B"},
                                                           {"MODEL=pixel 7", "Pixel_7"},
                                                           {"label=NFC", "sim,nfc"},
                                                           {"abi=x86", "x86_64,x86"},
                                                           {"label=sim,nfc", "rooted, nfc"},
                                                           {"a.b=x,y", "x,y"},
                                                           {"a.b=a**b*c", "abbc"},
                                                           {"a.b=*1*1", "11"},
                                                           {"a.b=8..9", "8.1.0"}})) {
    std::string shown = want;
    CHECK_MESSAGE(accepts(want, value), shown);
  }
  for (auto [want, value] :
       std::to_array<std::pair<const char*, const char*>>({{"sdk=30..34", "4"},
                                                           {"sdk=3", "34"},
                                                           {"model=Pixel_7", "Pixel 7a"},
                                                           {"abi=x86", "x86_64"},
                                                           {"serial=abc", "ABC"},
                                                           {"model=Tab FE+", "Tab FE"},
                                                           {"label=nfc", "no-nfc,sim"},
                                                           {"label=*", ""},
                                                           {"a.b=*b*a*", "ab"},
                                                           {"a.b=1*1", "1"},
                                                           {"a.b=*", ""}})) {
    std::string shown = want;
    CHECK_FALSE_MESSAGE(accepts(want, value), shown);
  }
}

TEST_CASE("wants for lists and versions as phones really give them") {
  struct Case {
    const char* want;
    const char* value;
    bool fits;
  };
  for (auto [want, value, fits] : std::to_array<Case>({
           {"ro.build.characteristics=tablet", "tablet,nosdcard", true},
           {"ro.build.characteristics=nosdcard,tablet", "emulator,tablet,nosdcard", true},
           {"ro.build.characteristics=tablet,nosdcard", "nosdcard", false},
           {"ro.build.characteristics=*tablet*", "tablet,nosdcard", true},
           {"ro.build.characteristics=tab", "tablet,nosdcard", false},
           {"sys.usb.config=mtp,adb", "adb", false},
           {"ro.product.cpu.abilist=x86,armeabi", "arm64-v8a,armeabi", true},
           {"gsm.sim.state=READY", "ABSENT,READY", true},
           {"ro.product.manufacturer=Ltd", "Acme Co., Ltd", false},
           {"ro.build.version.sdk_full=36.1+", "36.1", true},
           {"ro.build.version.sdk_full=36.1+", "36.0", false},
           {"ro.build.version.sdk_full=36.1+", "37", true},
           {"ro.build.version.sdk_full>36.9", "36.10", true},
           {"ro.build.version.release=8.1+", "8.1.0", true},
           {"ro.build.version.release=8.1+", "8", false},
           {"ro.build.version.release=8.1+", "10", true},
           {"ro.build.version.release=8.1+", "Baklava", false},
           {"ro.build.version.release=4.4-5.1", "5.1.1", true},
           {"ro.build.version.release=4.4-5.1", "4.3", false},
           {"ro.build.version.release<8.1", "8.0.0", true},
           {"ro.build.version.release<8.0", "8.0.0", false},
           {"ro.build.version.release<8.0", "7.1.2", true},
           {"ro.build.version.release>8.1", "8.1.0", false},
           {"ro.build.version.security_patch=2024-06-01+", "2024-11-05", true},
           {"ro.build.version.security_patch>=2024-06-05", "2024-06-01", false},
           {"ro.build.version.security_patch=2024-06-01", "2024-06-01", true},
           {"ro.build.version.security_patch=2024-06-01", "2024-06-05", false},
           {"serial= ABC", " ABC", true},
       })) {
    std::string row = std::string(want) + " for " + value;
    CAPTURE(row);
    Want typed = *Want::parse(want);
    CHECK(typed.accepts(value) == fits);
    CHECK(Want::parse(typed.text())->text() == typed.text());  // as the next hop reads it
  }
  CHECK(contains(Want::parse("sdk=36.1+").error().text, "use ro.build.version.sdk_full"));
}

// The wants in `text`, as they go to a lab.
std::string read_wants(std::string_view text) {
  LeaseRequest request;
  return add_wants(request.wants, text) ? request.wants_text() : "refused";
}

TEST_CASE("wants as people type them become the forms that every release reads") {
  for (const char* text : {"sdk>=34", "sdk > 33", "SDK=34+", "sdk = 34..", "sdk=34-", "sdk=34+,"})
    CHECK_MESSAGE(read_wants(text) == "sdk=34..", text);
  CHECK(read_wants("sdk<34") == "sdk=..33");
  CHECK(read_wants("sdk=33, ,34") == "sdk=33,34");
  CHECK(read_wants("sdk==30-33, 35") == "sdk=30..33,35");
  CHECK(read_wants("ro.build.version.release=13+") == "ro.build.version.release=13..");
  CHECK(read_wants("a.b=1-2,3+") == "a.b=1-2,3+");
  CHECK(read_wants("ABI=ARM64-v8a,sdk=35..") == "abi=arm64-v8a sdk=35..");
  CHECK(read_wants("Label=sim,nfc,label=rooted") == "label=sim,nfc label=rooted");
  for (const char* bad : {"", "sdk", "sdk=", "sdk=,", "sdk=34..30", "sdk=33-30", "colour=red", "=1",
                          "sdk!=34", "sdk=>34", "sdk>=30,<=34", "sdk=30 34", "abi=x86,sdk:35",
                          "abi=x86,colour=red", "abi=x86,sdk=", "label!=sim"})
    CHECK_MESSAGE(read_wants(bad) == "refused", bad);
}

TEST_CASE("wants that are typed in one value mean what they do one by one") {
  auto wants = std::to_array({"sdk>=34", "sdk = 30-33,35", "model=Pixel 7, Tab S9+", "lab=a,b",
                              "abi=x86,arm64-v8a", "serial=10.0.0.5:5555", "a.b=*", "LABEL=nfc"});
  auto gaps = std::to_array({",", ", ", " ", ";", " && ", "\n"});
  std::mt19937 random(5038);
  for (int round = 0; round < 1000; round++) {
    std::string typed;
    std::string meant;
    size_t count = 1 + random() % (kMaxWants + 1);
    for (size_t i = 0; i < count; i++) {
      const char* want = wants.at(random() % wants.size());
      append_item(typed, gaps.at(random() % gaps.size()), want);
      append_item(meant, " ", Want::parse(want)->text());
    }
    REQUIRE_MESSAGE(read_wants(typed) == (count > kMaxWants ? "refused" : meant), typed);
  }
}

TEST_CASE("a plus in a form that nobody encoded") {
  auto value = [](const char* text) { return Form::parse(text).get("want"); };
  CHECK(value("want=sdk=34+&n=1") == "sdk=34+");
  CHECK(value("want=sdk=34+,abi=x86") == "sdk=34+,abi=x86");
  CHECK(value("want=model=Tab+S9+FE+") == "model=Tab S9 FE+");
  CHECK(value("want=model%3DTab+%2B+") == "model=Tab + ");
}

TEST_CASE("properties") {
  Properties booting("[ro.build.version.sdk]: [22]\r\n[ro.product.model]: [A [1]]\r\n");
  CHECK(booting.get("model") == "A [1]");
  CHECK(booting.is_booting());
  Properties copy =
      Properties("[z.z]: [last]\n[a.b]: [1]\n[a.b]: [2]\n[ro.product.cpu.abi]: [x86]");
  CHECK(Properties(copy).get("z.z") == "last");
  CHECK(copy.get("a.b") == "1");
  CHECK(Properties("[a.B]: [1]").get("A.b") == "1");
  CHECK(copy.get("abi") == "x86");
  CHECK(copy.get("a").empty());
  CHECK(
      Properties("[ro.product.cpu.abi]: [x86]\n[ro.product.cpu.abi2]: [armeabi-v7a]").get("abi") ==
      "x86,armeabi-v7a");
  CHECK(Properties("[sys.boot_completed]: [1]\n[sys.powerctl]: [reboot,adb]").is_booting());
  CHECK_FALSE(Properties("[ro.build.version.sdk]: [22]\n[sys.boot_completed]: [1]").is_booting());
  CHECK_FALSE(Properties("sh: getprop: not found\n").is_booting());
}

}  // namespace
}  // namespace adbproxy
