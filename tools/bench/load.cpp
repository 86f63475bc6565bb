// The clients that load a proxy in front of the stand-in server. Times are in microseconds.
//
//   load pull PORT SERVICE BYTES
//   load echo PORT COUNT [STREAMS]  prints the 99th percentile, beside bulk streams
//   load stall PORT [LINK SERIAL]   echoes until its input ends, perhaps as that link; prints the
//                                   longest
//   load connect PORT COUNT
//   load track PORT TRACKERS SERVER_PORT  prints the median time and the bytes of one change
#include <poll.h>

#include <algorithm>
#include <chrono>
#include <cstring>
#include <functional>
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

// The one stream of a link that never resumes. It sends too little to run out of credit.
class LinkStream {
 public:
  explicit LinkStream(int fd) : fd_(fd) {
    ask(fd, "host:adbproxy:2:open:" + std::string(24, '0') + std::to_string(90000000 + getpid()));
    get_frame(fd);
    send_record(head('O', 0) + head('C', 1 << 29));
  }

  bool send(const std::string& data) { return send_record(head('D', data.size()) + data); }

  std::string receive(size_t size) {
    while (data_.size() < size) {
      std::string frame_head = from_records(9);
      require(frame_head[0] == 'D' || frame_head[0] == 'C', "the stream");
      if (frame_head[0] == 'D') data_ += from_records(number_at(frame_head, 5));
    }
    return take(data_, size);
  }

 private:
  static std::string bytes_of(uint32_t number) { return {reinterpret_cast<char*>(&number), 4}; }
  static std::string head(char kind, uint32_t number) {
    return kind + bytes_of(1) + bytes_of(number);
  }
  static uint32_t number_at(const std::string& bytes, size_t offset) {
    uint32_t number = 0;
    std::memcpy(&number, &bytes[offset], 4);
    return number;
  }
  static std::string take(std::string& bytes, size_t size) {
    std::string first = bytes.substr(0, size);
    bytes.erase(0, size);
    return first;
  }

  bool send_record(const std::string& body) const {
    return put(fd_, bytes_of(body.size()) + bytes_of(received_) + body);
  }

  std::string from_records(size_t size) {
    while (frames_.size() < size) {
      std::string record_head = get(fd_, 8);
      require(!record_head.empty(), "the link");
      uint32_t length = number_at(record_head, 0);
      if (length > 0) frames_ += get(fd_, length);
      received_ += length;
    }
    return take(frames_, size);
  }

  int fd_;
  uint32_t received_ = 0;
  std::string frames_;
  std::string data_;
};

// The first line of output says that the echoes have begun. They are a millisecond apart.
void time_echoes(const std::function<bool(const std::string&)>& echoes) {
  require(write(STDOUT_FILENO, "\n", 1) == 1, "stdout");
  const std::string message(kEchoSize, 'x');
  double longest = 0;
  for (pollfd input{STDIN_FILENO, POLLIN, 0}; poll(&input, 1, 1) == 0;) {
    auto start = Clock::now();
    require(echoes(message), "echo");
    longest = std::max(longest, microseconds_since(start));
  }
  std::printf("%f\n", longest);
}

void stall(int port) {
  int fd = open_socket(port, connect);
  ask(fd, "host:transport-any");
  ask(fd, "echo:");
  time_echoes(
      [fd](const std::string& text) { return put(fd, text) && get(fd, kEchoSize) == text; });
}

void stall_as(int port, const std::string& link, const std::string& serial) {
  LinkStream stream(open_socket(port, connect));
  stream.send(frame("host:adbproxy:1:as:" + link) + frame("host:transport:" + serial) +
              frame("echo:"));
  require(stream.receive(12) == "OKAYOKAYOKAY", "echo:");
  time_echoes([&](const std::string& text) {
    return stream.send(text) && stream.receive(kEchoSize) == text;
  });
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
  } else if (mode == "stall" && argc == 3) {
    stall(port);
  } else if (mode == "stall") {
    stall_as(port, words[3], words[4]);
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
