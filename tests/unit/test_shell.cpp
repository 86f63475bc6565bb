#include <doctest/doctest.h>

#include <algorithm>
#include <cstdint>
#include <random>
#include <string>
#include <vector>

#include "protocol/bytes.h"
#include "proxy/relay/shell.h"
#include "tests/unit/noise.h"

namespace adbproxy {
namespace {

std::string packet_of(char id, const std::string& data) {
  return id + store_le<uint32_t>(data.size()) + data;
}

TEST_CASE("only a shell that has packets and has begun gets a layer") {
  for (const char* service : {"shell,v2:ls", "shell,TERM=xterm,v2,pty:", "abb:package"})
    CHECK(make_shell_layer(service, "OKAY"));
  for (const char* service : {"shell:echo ,v2", "shell,raw:v2", "exec:ls", "abb_exec:x", "sync:"})
    CHECK_FALSE(make_shell_layer(service, "OKAY"));
  CHECK_FALSE(make_shell_layer("shell,v2:ls", "FAIL0006closed"));
}

TEST_CASE("wherever a shell is cut, its client gets whole packets and one status") {
  std::mt19937 random(5038);
  for (int round = 0; round < 2000; round++) {
    std::string stream = "OKAY";
    std::vector<size_t> ends = {stream.size()};
    for (size_t left = random() % 5; left > 0; left--)
      ends.push_back((stream += packet_of(1, noise(random() % 20, round))).size());
    stream += packet_of(3, "\x07");
    size_t cut_at = std::min(stream.size(), 4 + random() % (stream.size() + 8));

    auto layer = make_shell_layer("shell,v2:", "OKAY");
    std::string got;
    layer->take("OKAY");
    for (size_t at = 4, size = 0; at < cut_at; at += size) {
      size = 1 + random() % 30;
      if (!layer->has_room()) got += *layer->give();
      layer->take(stream.substr(at, std::min(size, cut_at - at)));
    }
    std::string why = "the device or its lab went away";
    if (round % 2 == 0) {
      got += layer->last_words(why).value_or("");
    } else {
      layer->take({});
      got += *layer->give();
      CHECK(layer->is_done());
    }
    std::string ending =
        packet_of(2, "adbproxy: the shell was cut: " + why + '\n') + packet_of(3, "\xff");
    size_t whole = *(std::ranges::upper_bound(ends, cut_at) - 1);
    REQUIRE(got == (cut_at == stream.size() ? stream : stream.substr(0, whole) + ending));
  }
}

TEST_CASE("a stream that is no shell's passes as it is") {
  auto layer = make_shell_layer("shell,v2:", "OKAY");
  layer->take("OKAYplain text");
  layer->take({});
  CHECK(*layer->give() == "OKAYplain text");
}

}  // namespace
}  // namespace adbproxy
