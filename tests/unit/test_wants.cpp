// What a job asks for, and the properties that answer it.
#include <doctest/doctest.h>

#include "protocol/want.h"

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
                                                           {"label=nfc", "no-nfc,sim"},
                                                           {"label=*", ""},
                                                           {"a.b=*b*a*", "ab"},
                                                           {"a.b=1*1", "1"},
                                                           {"a.b=*", ""}})) {
    std::string shown = want;
    CHECK_FALSE_MESSAGE(accepts(want, value), shown);
  }
  for (const char* bad : {"sdk", "sdk=", "sdk>=34", "sdk=34+", "sdk=34..30", "colour=red", "=1"})
    CHECK_FALSE_MESSAGE(Want::parse(bad), bad);
}

TEST_CASE("properties") {
  Properties booting("[ro.build.version.sdk]: [22]\r\n[ro.product.model]: [A [1]]\r\n");
  CHECK(booting.get("model") == "A [1]");
  CHECK(booting.is_booting());
  Properties copy =
      Properties("[z.z]: [last]\n[a.b]: [1]\n[a.b]: [2]\n[ro.product.cpu.abi]: [x86]");
  CHECK(Properties(copy).get("z.z") == "last");
  CHECK(copy.get("a.b") == "1");
  CHECK(copy.get("abi") == "x86");
  CHECK(copy.get("a").empty());
  CHECK_FALSE(Properties("[ro.build.version.sdk]: [22]\n[sys.boot_completed]: [1]").is_booting());
  CHECK_FALSE(Properties("sh: getprop: not found\n").is_booting());
}

}  // namespace
}  // namespace adbproxy
