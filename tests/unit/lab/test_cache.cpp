#include <doctest/doctest.h>

#include <algorithm>
#include <string>
#include <string_view>
#include <vector>

#include "proxy/core/loop/system.h"
#include "proxy/lab/cache/cached_stream.h"
#include "proxy/lab/link/services.h"
#include "tests/unit/drivers.h"
#include "tests/unit/noise.h"

namespace adbproxy {
namespace {

using properties::CachedPair;

std::vector<size_t> chunk_ends(const std::vector<std::string_view>& writes) {
  Chunker chunker;
  std::vector<size_t> ends;
  size_t at = 0;
  for (std::string_view bytes : writes) {
    while (auto end = chunker.find_end(bytes)) {
      ends.push_back(at += *end);
      bytes.remove_prefix(*end);
    }
    at += bytes.size();
  }
  return ends;
}

TEST_CASE("chunks end at the same places at every split, and are about 8 KiB") {
  std::string large = noise(2 << 20, 1);
  std::vector<size_t> ends = chunk_ends({large});
  CHECK(large.size() / ends.size() == doctest::Approx(8192).epsilon(0.15));
  for (size_t i = 1; i < ends.size(); i++)
    CHECK(std::clamp(ends[i] - ends[i - 1], kMinChunk, kMaxChunk) == ends[i] - ends[i - 1]);
  CHECK(chunk_ends({std::string(70000, 'x')}) == std::vector<size_t>{kMaxChunk, 2 * kMaxChunk});
  std::string_view data = std::string_view(large).substr(0, ends[0] + 100);
  for (size_t at = 0; at <= data.size(); at++) {
    if (chunk_ends({data.substr(0, at), data.substr(at)}) != std::vector{ends[0]}) FAIL(at);
  }
}

TEST_CASE("an upload arrives whole at every split, flushed or not, and the second is cheap") {
  std::string large = noise(100 << 10, 2);
  std::string_view data = std::string_view(large).substr(0, chunk_ends({large})[0] + 10);
  CachedPair warm;
  for (size_t at = 0; at <= data.size(); at++) {
    CachedPair cold;
    std::string wire;
    if ((at % 2 == 0 ? cold : warm)
            .upload({data.substr(0, at), data.substr(at)}, at % 3 != 0, at + 50, wire) != data)
      FAIL(at);
  }
  for (size_t step : {1, 1 << 20}) {
    CachedPair pair;
    std::string first;
    std::string second;
    std::string edited = "new start" + large.substr(0, 50000) + "x" + large.substr(50000);
    CHECK((pair.upload({large}, false, step, first) == large));
    CHECK((pair.upload({edited}, false, step, second) == edited));
    CHECK(first.size() < large.size() * 101 / 100);
    CHECK(second.size() < large.size() / 2);
  }
}

TEST_CASE("no changed byte in a chunk or an offer gets to the device or into the store") {
  std::string large = noise(40 << 10, 3);
  std::string data = large.substr(0, chunk_ends({large})[0]);
  std::string wire;
  CachedPair().upload({data}, false, 1000, wire);
  for (size_t at : {3, 34, 35, 42, 1000}) {
    std::string lie = wire;
    lie[at] ^= 1;
    CHECK(properties::decoded_from(lie, 1000) == "a chunk is not the one that was offered");
  }
  std::string offers;
  for (int i = 0; i < 5000; i++) offers += wire.substr(0, 39);
  CHECK(properties::decoded_from(offers, 1000) == "the sender is beyond its window");
  CHECK_FALSE(UploadEncoder().take_answers("H"));
}

TEST_CASE("only uploads go through the cache") {
  using namespace std::string_view_literals;
  for (auto service :
       {"sync:"sv, "abb_exec:package\0install\0-S"sv, "abb_exec:package\0install-write\0"sv,
        "exec:cmd package 'install' -S 9"sv, "exec:cmd package install-write -S 9"sv})
    CHECK(is_upload(service));
  for (auto service : {"shell:sync:"sv, "tcp:1"sv, "abb_exec:package\0install-commit"sv,
                       "exec:cmd package list"sv, "host:kill"sv}) {
    CHECK_FALSE(CachedService::parse("adbproxy-cache:" + std::string(kTokenSize, 'a') +
                                     "::" + std::string(service)));
  }
}

}  // namespace

}  // namespace adbproxy
