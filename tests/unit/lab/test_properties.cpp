#include <doctest/doctest.h>

#include <random>
#include <string>
#include <vector>

#include "protocol/text.h"
#include "tests/unit/parsers.h"

namespace adbproxy {
namespace {

std::string mutated(const std::vector<std::string>& samples, std::mt19937& random) {
  auto below = [&](size_t limit) { return random() % limit; };
  std::string text = samples[below(samples.size())];
  for (size_t changes = below(4); changes > 0; changes--) {
    const std::string& other = samples[below(samples.size())];
    size_t at = below(text.size() + 1);
    switch (below(4)) {
      case 0: text.erase(at, below(6)); break;
      case 1: text.insert(at, other.substr(below(other.size()), below(16))); break;
      case 2: text.replace(at, 1, 1, static_cast<char>(below(256))); break;
      default: text.insert(at, 1, ":;\n #\0"[below(6)]);
    }
  }
  return text;
}

TEST_CASE("each parser keeps its property on seeded mutations") {
  for (const auto& parser : properties::parsers()) {
    std::mt19937 random(5038);
    for (int round = 0; round < 3000; round++) {
      std::string input = mutated(parser.samples, random);
      if (!parser.holds(input)) FAIL(parser.name << " fails on " << printable(input));
    }
    CHECK(parser.holds(""));
  }
}

}  // namespace
}  // namespace adbproxy
