// A fast stand-in adb server.
//
//   server PORT DEVICES [FIRST]  its devices are d1, d2 and so on, or start at dFIRST
//   server PORT source           only sends bytes to whoever connects
//
// Its devices serve source:, echo:, hello: and shell:getprop. The request `plug` adds the device
// "spare", and `unplug` removes it.
#include <functional>
#include <mutex>
#include <set>
#include <thread>
#include <vector>

#include "tools/bench/wire.h"

namespace {

constexpr std::string_view kProperties =
    "[ro.build.version.release]: [14]\n[ro.build.version.sdk]: [34]\n"
    "[ro.product.cpu.abi]: [arm64-v8a]\n[ro.product.cpu.abilist]: [arm64-v8a]\n"
    "[ro.product.model]: [Pixel 7]\n[sys.boot_completed]: [1]\n";

void send_bulk(int fd) {
  static std::array<char, kBulkSize> bulk;
  while (put(fd, {bulk.data(), bulk.size()})) {
  }
}

void serve_device(int fd, const std::string& service) {
  if (service == "source:") {
    put(fd, "OKAY");
    send_bulk(fd);
  } else if (service == "echo:") {
    for (std::string bytes = "OKAY"; !bytes.empty(); bytes = get(fd, kEchoSize)) put(fd, bytes);
  } else if (service == "hello:") {
    put(fd, "OKAYhello");
  } else if (service == "shell:getprop") {
    put(fd, "OKAY" + std::string(kProperties));
  } else if (service.starts_with("reverse:")) {
    put(fd, service == "reverse:list-forward" ? "OKAY0000" : "OKAYOKAY");
  } else {
    put(fd, "FAIL" + frame("closed"));
  }
}

class Server {
 public:
  Server(int count, int first) : first_(first), last_id_(count) {
    for (int id = 1; id <= count; id++) devices_ += line("d" + std::to_string(first + id - 1), id);
  }

  void answer(int fd) {
    std::string request = get_frame(fd);
    for (; request.starts_with("host:transport") || request.starts_with("host:tport:");
         request = get_frame(fd)) {
      put(fd, "OKAY" + (request.starts_with("host:tport:") ? id_of(request) : ""));
    }
    if (request == "host:track-devices-l") {
      track(fd);
    } else if (request == "plug" || request == "unplug") {
      change(request == "plug");
    } else if (request.starts_with("host")) {
      put(fd, reply_to(request));
    } else if (!request.empty()) {
      serve_device(fd, request);
    }
  }

 private:
  static std::string line(std::string serial, int id) {
    serial.resize(22, ' ');
    return serial + " device product:panther model:Pixel_7 device:panther transport_id:" +
           std::to_string(id) + '\n';
  }

  std::string id_of(const std::string& request) const {
    constexpr std::string_view kBySerial = "host:tport:serial:d";
    int id = 1;
    if (request.starts_with(kBySerial)) id += std::stoi(request.substr(kBySerial.size())) - first_;
    return std::string{static_cast<char>(id), static_cast<char>(id >> 8)} + std::string(6, 0);
  }

  std::string reply_to(const std::string& request) {
    if (request == "host:version") return "OKAY" + frame("0029");
    if (request.ends_with("features")) return "OKAY" + frame("shell_v2,cmd,stat_v2");
    if (request != "host:devices-l") return "FAIL" + frame("unknown host service");
    std::lock_guard lock(mutex_);
    return "OKAY" + frame(spare_ + devices_);
  }

  void track(int fd) {
    std::unique_lock lock(mutex_);
    put(fd, "OKAY" + frame(spare_ + devices_));
    trackers_.insert(fd);
    lock.unlock();
    get(fd, 1);
    lock.lock();
    trackers_.erase(fd);
  }

  void change(bool plugged) {
    std::lock_guard lock(mutex_);
    spare_ = plugged ? line("spare", ++last_id_) : "";
    for (int fd : trackers_) put(fd, frame(spare_ + devices_));
  }

  const int first_;
  std::mutex mutex_;
  int last_id_;
  std::string devices_;
  std::string spare_;
  std::set<int> trackers_;
};

[[noreturn]] void serve(int port, const std::function<void(int)>& handle) {
  int listener = open_socket(port, bind);
  listen(listener, SOMAXCONN);
  for (;;) {
    int fd = accept(listener, nullptr, nullptr);
    require(fd >= 0, "accept");
    std::thread([=] { handle(fd), close(fd); }).detach();
  }
}

}  // namespace

int main(int argc, char** argv) {
  std::vector<std::string> words(argv, argv + argc);
  words.resize(4, "1");
  int port = std::stoi(words[1]);
  if (words[2] == "source") serve(port, send_bulk);
  Server server(std::stoi(words[2]), std::stoi(words[3]));
  serve(port, [&](int fd) { server.answer(fd); });
}
