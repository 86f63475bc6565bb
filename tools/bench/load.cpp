// A fast stand-in adb server, and the clients that load a proxy in front of it.
//
//   load serve PORT DEVICES
//   load pull PORT SERVICE BYTES    with a SERVICE of "-", the port is already the stream
//   load source PORT                sends bytes to whoever connects
//   load echo PORT COUNT [STREAMS]  prints the 99th percentile in microseconds, beside bulk streams
//   load connect PORT COUNT
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cstdio>
#include <functional>
#include <string>
#include <thread>
#include <vector>

namespace {

std::array<char, 1 << 20> bulk;

void require(bool condition, const char* what) {
  if (condition) return;
  std::perror(what);
  _exit(1);
}

int open_socket(int port, decltype(&connect) attach) {
  int fd = socket(AF_INET, SOCK_STREAM, 0);
  int on = 1;
  setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  sockaddr_in address{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
  require(attach(fd, reinterpret_cast<sockaddr*>(&address), sizeof address) == 0, "socket");
  return fd;
}

bool put(int fd, std::string_view bytes) {
  return send(fd, bytes.data(), bytes.size(), MSG_NOSIGNAL) == static_cast<ssize_t>(bytes.size());
}

// Empty at the end of the stream.
std::string get(int fd, size_t size) {
  std::string bytes(size, 0);
  return recv(fd, bytes.data(), size, MSG_WAITALL) == static_cast<ssize_t>(size) ? bytes : "";
}

std::string frame(const std::string& text) {
  std::array<char, 20> length{};
  std::snprintf(length.data(), length.size(), "%04zx", text.size());
  return length.data() + text;
}

void send_bulk(int fd) {
  while (put(fd, {bulk.data(), bulk.size()})) {
  }
}

void answer(int fd, const std::string& devices) {
  for (std::string length; !(length = get(fd, 4)).empty();) {
    std::string request = get(fd, std::stoul(length, nullptr, 16));
    if (request.starts_with("host:transport")) {
      put(fd, "OKAY");
    } else if (request == "host:track-devices-l") {
      put(fd, "OKAY" + frame(devices));
    } else if (request.starts_with("host")) {
      put(fd, "FAIL" + frame("unknown host service"));
      return;
    } else {
      put(fd, request == "hello:" ? "OKAYhello" : "OKAY");
      if (request == "source:") send_bulk(fd);
      while (request == "echo:" && !(length = get(fd, 64)).empty()) put(fd, length);
      return;
    }
  }
}

[[noreturn]] void serve(int port, const std::function<void(int)>& handle) {
  int listener = open_socket(port, bind);
  listen(listener, SOMAXCONN);
  for (;;) {
    int fd = accept(listener, nullptr, nullptr);
    require(fd >= 0, "accept");
    std::thread([=] { handle(fd), close(fd); }).detach();
  }
}

int open_service(int port, const std::string& service) {
  int fd = open_socket(port, connect);
  if (service == "-") return fd;
  for (const std::string& request : {std::string("host:transport:d1"), service}) {
    require(put(fd, frame(request)) && get(fd, 4) == "OKAY", "request");
  }
  return fd;
}

void pull(int port, const std::string& service, int64_t bytes) {
  int fd = open_service(port, service);
  std::vector<char> buffer(bulk.size());
  while (bytes > 0) {
    ssize_t size = recv(fd, buffer.data(), buffer.size(), 0);
    require(size > 0, "pull");
    bytes -= size;
  }
  close(fd);
}

void echo(int port, int count, int bulk_streams) {
  for (int i = 0; i < bulk_streams; i++) std::thread(pull, port, "source:", INT64_MAX).detach();
  int fd = open_service(port, "echo:");
  const std::string message(64, 'x');
  std::vector<double> times;
  for (int i = 0; i < count; i++) {
    auto start = std::chrono::steady_clock::now();
    require(put(fd, message) && get(fd, message.size()) == message, "echo");
    std::chrono::duration<double, std::micro> took = std::chrono::steady_clock::now() - start;
    times.push_back(took.count());
  }
  std::sort(times.begin(), times.end());
  std::printf("%f\n", times[times.size() * 99 / 100]);
}

}  // namespace

int main(int argc, char** argv) {
  std::vector<std::string> words(argv, argv + argc);
  words.resize(5, "0");
  const std::string& mode = words[1];
  int port = std::stoi(words[2]);
  if (mode == "serve") {
    std::string devices;
    for (int id = std::stoi(words[3]); id > 0; id--) {
      devices += "d" + std::to_string(id) + " device transport_id:" + std::to_string(id) + '\n';
    }
    serve(port, [&](int fd) { answer(fd, devices); });
  }
  if (mode == "source") serve(port, send_bulk);
  if (mode == "pull") pull(port, words[3], std::stoll(words[4]));
  if (mode == "echo") echo(port, std::stoi(words[3]), std::stoi(words[4]));
  for (int left = mode == "connect" ? std::stoi(words[3]) : 0; left > 0; left--) {
    int fd = open_service(port, "hello:");
    require(get(fd, 5) == "hello" && get(fd, 1).empty(), "hello");
    close(fd);
  }
  std::fflush(stdout);
  _exit(0);
}
