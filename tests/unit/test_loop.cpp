#include <doctest/doctest.h>
#include <sys/resource.h>

#include <filesystem>
#include <fstream>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/system.h"
#include "proxy/loop/watched_file.h"

namespace adbproxy {
namespace {

struct Scratch {
  Scratch() { std::filesystem::create_directory(folder); }
  Scratch(const Scratch&) = delete;
  ~Scratch() { std::filesystem::remove_all(folder); }
  void write(std::string_view text) const { std::ofstream(path) << text; }

  std::filesystem::path folder = std::filesystem::temp_directory_path() / random_token();
  std::string path = folder / "file";
};

TEST_CASE("a watched file") {
  Scratch scratch;
  std::vector<std::string> taken;
  WatchedFile file(scratch.path, [&](std::string_view bytes) -> Status {
    if (bytes == "bad") return error("7: no good");
    taken.emplace_back(bytes);
    return {};
  });
  CHECK(file.load().error().text.starts_with("cannot read " + scratch.path + ": "));
  scratch.write("a");
  REQUIRE(file.load());
  file.refresh();
  CHECK(taken.size() == 1);

  SUBCASE("keeps its last good content") {
    scratch.write("bad");
    file.refresh();
    CHECK(file.load().error().text == scratch.path + ":7: no good");
    scratch.write("good");
    file.refresh();
    CHECK(taken == std::vector<std::string>{"a", "good"});
  }
  SUBCASE("is read again after a failed read, though it has not changed since") {
    scratch.write("new");
    rlimit files{};
    getrlimit(RLIMIT_NOFILE, &files);
    rlimit none{0, files.rlim_max};
    setrlimit(RLIMIT_NOFILE, &none);
    file.refresh();
    setrlimit(RLIMIT_NOFILE, &files);
    CHECK(taken.back() == "a");
    file.refresh();
    CHECK(taken.back() == "new");
  }
  SUBCASE("is empty only when it stays so") {
    scratch.write("");
    file.refresh();
    file.refresh();
    CHECK(taken.back() == "a");
    for (Deadline end = after(60s); taken.size() == 1 && !passed(end); uv_sleep(20)) {
      uv_update_time(loop());
      file.refresh();
    }
    CHECK(taken.back().empty());
  }
}

}  // namespace
}  // namespace adbproxy
