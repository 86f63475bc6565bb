// The clients that load a proxy in front of the stand-in server. Times are in microseconds.
//
//   load pull PORT SERVICE BYTES
//   load echo PORT COUNT [STREAMS]  prints the 99th percentile, beside bulk streams
//   load stall PORT LINK SERIAL     echoes as that link until its input ends; prints the longest
//   load connect PORT COUNT
//   load track PORT TRACKERS SERVER_PORT  prints the median time and the bytes of one change
#include <poll.h>

#include <algorithm>
#include <chrono>
#include <cstring>
#include <latch>
#include <thread>
#include <vector>

#include "tools/bench/wire.h"

namespace {

using Clock = std::chrono::steady_clock;

double microseconds_since(Clock::time_point start) {
  return std::chrono::duration<double, std::micro>(Clock::now() - start).count();
}

double percentile(std::vector<double> values, size_t percent) {
  std::sort(values.begin(), values.end());
  return values[values.size() * percent / 100];
}

void ask(int fd, const std::string& request) {
  require(put(fd, frame(request)) && get(fd, 4) == "OKAY", request.c_str());
}

int open_service(int port, const std::string& service) {
  int fd = open_socket(port, connect);
  ask(fd, "host:transport:d1");
  ask(fd, service);
  return fd;
}

void pull(int fd, int64_t bytes) {
  std::vector<char> buffer(kBulkSize);
  while (bytes > 0) {
    ssize_t size = recv(fd, buffer.data(), buffer.size(), 0);
    require(size > 0, "pull");
    bytes -= size;
  }
}

void echo(int port, int count, int bulk_streams) {
  // Without this, some of the echoes would come before the load.
  std::latch flowing(bulk_streams);
  for (int i = 0; i < bulk_streams; i++) {
    std::thread([&flowing, port] {
      int fd = open_service(port, "source:");
      pull(fd, 8 * kBulkSize);
      flowing.count_down();
      pull(fd, INT64_MAX);
    }).detach();
  }
  int fd = open_service(port, "echo:");
  flowing.wait();
  const std::string message(kEchoSize, 'x');
  std::vector<double> times;
  for (int i = 0; i < count; i++) {
    auto start = Clock::now();
    require(put(fd, message) && get(fd, message.size()) == message, "echo");
    times.push_back(microseconds_since(start));
  }
  std::printf("%f\n", percentile(times, 99));
}

// The first line of output says that the echoes have begun. They are a millisecond apart.
void stall(int port, const std::string& link, const std::string& serial) {
  int fd = open_socket(port, connect);
  ask(fd, "host:adbproxy:1:as:" + link);
  ask(fd, "host:transport:" + serial);
  ask(fd, "echo:");
  require(write(STDOUT_FILENO, "\n", 1) == 1, "stdout");
  const std::string message(kEchoSize, 'x');
  double longest = 0;
  for (pollfd input{STDIN_FILENO, POLLIN, 0}; poll(&input, 1, 1) == 0;) {
    auto start = Clock::now();
    require(put(fd, message) && get(fd, message.size()) == message, "echo");
    longest = std::max(longest, microseconds_since(start));
  }
  std::printf("%f\n", longest);
}

void connect_often(int port, int count) {
  for (int i = 0; i < count; i++) {
    int fd = open_service(port, "hello:");
    require(get(fd, 5) == "hello" && get(fd, 1).empty(), "hello");
    close(fd);
  }
}

// Gives the bytes that it took until the list showed the change.
size_t await_spare(int tracker, bool plugged) {
  for (size_t bytes = 0;;) {
    std::string list = get_frame(tracker);
    require(!list.empty(), "tracker");
    bytes += 4 + list.size();
    if ((memmem(list.data(), list.size(), "spare", 5) != nullptr) == plugged) return bytes;
  }
}

void track(int port, int count, int server_port) {
  constexpr int kChanges = 20;
  std::vector<int> trackers(count);
  for (int& fd : trackers) {
    fd = open_socket(port, connect);
    ask(fd, "host:track-devices-l");
    await_spare(fd, false);
  }
  std::vector<double> times;
  size_t bytes = 0;
  for (int change = 0; change < kChanges; change++) {
    bool plugged = change % 2 == 0;
    int control = open_socket(server_port, connect);
    auto start = Clock::now();
    put(control, frame(plugged ? "plug" : "unplug"));
    for (int fd : trackers) bytes += await_spare(fd, plugged);
    times.push_back(microseconds_since(start));
    close(control);
  }
  std::printf("%f %zu\n", percentile(times, 50), bytes / kChanges);
}

}  // namespace

int main(int argc, char** argv) {
  std::vector<std::string> words(argv, argv + argc);
  words.resize(5, "0");
  const std::string& mode = words[1];
  int port = std::stoi(words[2]);
  if (mode == "pull") {
    pull(open_service(port, words[3]), std::stoll(words[4]));
  } else if (mode == "echo") {
    echo(port, std::stoi(words[3]), std::stoi(words[4]));
  } else if (mode == "stall") {
    stall(port, words[3], words[4]);
  } else if (mode == "connect") {
    connect_often(port, std::stoi(words[3]));
  } else if (mode == "track") {
    track(port, std::stoi(words[3]), std::stoi(words[4]));
  } else {
    return 2;
  }
  std::fflush(stdout);
  _exit(0);
}
