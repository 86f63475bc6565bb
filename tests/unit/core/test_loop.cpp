#include <doctest/doctest.h>
#include <sys/resource.h>

#include <filesystem>
#include <fstream>
#include <functional>
#include <string>
#include <string_view>
#include <tuple>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/loop/background.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/net/stream.h"
#include "proxy/lab/common/files.h"
#include "proxy/lab/common/watched_file.h"
#include "tests/unit/ends.h"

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

Task<> spin_until(const bool& is_done, int& turns) {
  for (; !is_done && turns < 1000; turns++) co_await sleep_for(0ms);
}

Task<> note_input(Socket& socket, bool& has_come) {
  has_come = co_await socket.wait(kReadable, Deadline::never);
}

TEST_CASE("a chain of sleeps of no time lets the sockets have their turn") {
  End end;
  BufferedStream near = end.connect();
  near.stream->send("x");
  run_until([&] { return end.socket.peek().size > 0; });
  bool has_come = false;
  int turns = 0;
  Task<> waiting = note_input(end.socket, has_come);
  Task<> spinning = spin_until(has_come, turns);
  run_until([&] { return spinning.done(); });
  CHECK(turns <= 2);
}

TEST_CASE("timers fire by deadline and then by start, unless they were stopped") {
  std::string order;
  Timer late([&] { order += 'l'; });
  Timer stopped([&] { order += 's'; });
  Timer first([&] { order += 'f', stopped.stop(); });
  Timer again([&] { order += 'a'; });
  late.start(after(2ms));
  for (Timer* timer : {&again, &first, &stopped, &again}) timer->start(after(0ms));
  run_until([&] { return !late.running(); });
  CHECK(order == "fal");
}

Task<> take_turn(KeyedMutex& turns, std::string& order, char name, Event& go, Duration patience) {
  auto turn = co_await turns.take("device", patience);
  order += turn ? name : '-';
  if (turn) co_await go.wait();
}

TEST_CASE("turns go in order, past waiters that gave up or were cancelled") {
  KeyedMutex turns;
  Event go;
  std::string order;
  TaskSet jobs;
  jobs.add(take_turn(turns, order, 'a', go, 1h));
  jobs.add(take_turn(turns, order, 'b', go, 0ms));
  Task<> cancelled = take_turn(turns, order, 'c', go, 1h);
  jobs.add(take_turn(turns, order, 'd', go, 1h));
  run_until([&] { return order == "a-"; });
  cancelled = {};
  Task<> all = jobs.wait_until_idle();
  run_until([&] { return go.notify(), all.done(); });
  CHECK(order == "a-d");
  CHECK(turns.idle());
}

TEST_CASE("background work wakes the loop, and may outlive its task") {
  std::function<int()> work = [] { return 7; };
  std::ignore = result_in_background(work);
  Task<int> task = result_in_background(work);
  run_until([&] { return task.done(); });
  CHECK(task.result() == 7);
}

TEST_CASE("only our own drafts are removed") {
  Scratch scratch;
  for (const char* suffix : {".draft-a1B2c3", ".backUp", ".aB3xY9", ".draft-old", ".draft-2.copy"})
    std::ofstream(scratch.path + suffix) << "text";
  remove_drafts(scratch.path);
  CHECK(is_missing(scratch.path + ".draft-a1B2c3"));
  CHECK(std::distance(std::filesystem::directory_iterator(scratch.folder), {}) == 4);
}

}  // namespace
}  // namespace adbproxy
