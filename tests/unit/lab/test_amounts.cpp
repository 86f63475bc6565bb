// Times and sizes, as people type them.
#include <doctest/doctest.h>
#include <fmt/core.h>

#include <cstdint>
#include <random>
#include <string>

#include "proxy/lab/common/amounts.h"

namespace adbproxy {
namespace {

TEST_CASE("times") {
  for (const char* text : {"5400", "5400s", "90m", "1h30m", "1H 30M", "1.5h", " 1.5 hours\n"})
    CHECK_MESSAGE(parse_seconds(text) == 5400, text);
  CHECK(parse_seconds("1d") == 86400);
  CHECK(parse_seconds("1.1h") == 3960);
  CHECK(parse_seconds(".1s") == 1);
  CHECK(parse_seconds("0") == 0);
  for (const char* bad : {"", "h", ".h", "1h30", "1:30", "1,5h", "1.5", "1.2.3s", "-1", "-1s",
                          "500ms", "1e3s", "infs", "4000000000d", "99999999999999999999"})
    CHECK_FALSE_MESSAGE(parse_seconds(bad), bad);
}

TEST_CASE("sizes") {
  for (const char* text : {"1.5G", "1.5 GiB", "1.5gb", "1536Mi", "1610612736", "1G512M"})
    CHECK_MESSAGE(parse_size(text) == 1536U << 20, text);
  CHECK(parse_size("8589934592") == size_t{8} << 30);
  for (const char* bad : {"", "G", "1,5G", "1.5", "1 Gbit", "50%", "-1G", "4294967295G"})
    CHECK_FALSE_MESSAGE(parse_size(bad), bad);
}

TEST_CASE("a time is the sum of its parts, and a size is exact") {
  std::mt19937 random(5038);
  for (int round = 0; round < 1000; round++) {
    int64_t seconds = random() % 10'000'000;
    const char* gap = round % 2 == 0 ? "" : " ";
    std::string text = fmt::format("{1}d{0}{2}{0}h{0}{3}min{0}{4}S", gap, seconds / 86400,
                                   seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    REQUIRE_MESSAGE(parse_seconds(text) == seconds, text);
    size_t hundredths = random() % 100'000;
    text = fmt::format("{}.{:02}{}M", hundredths / 100, hundredths % 100, gap);
    REQUIRE_MESSAGE(parse_size(text) == ((hundredths << 20) + 99) / 100, text);
  }
}

}  // namespace
}  // namespace adbproxy
