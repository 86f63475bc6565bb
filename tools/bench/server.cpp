// A fast stand-in adb server.
//
//   server PORT DEVICES [FIRST]  its devices are d1, d2 and so on, or start at dFIRST
//
// Its devices serve source:, echo:, hello: and shell:getprop. The request `plug` adds the device
// "spare", and `unplug` removes it. Between the requests `pause` and `resume`, getprop waits.
#include <atomic>
#include <functional>
#include <mutex>
#include <set>
#include <thread>
#include <vector>

#include "tools/bench/wire.h"

namespace {

// A phone has about 1,000 properties, in order, and those that a want names are far down.
std::string properties_of(const std::string& serial) {
  auto filler = [](const std::string& prefix, int count) {
    std::string lines;
    for (int i = 0; i < count; i++)
      lines += '[' + prefix + ".setting_" + std::to_string(1000 + i) + "]: [some value]\n";
    return lines;
  };
  static const std::string kBefore = filler("persist.device_config", 700);
  static const std::string kAfter = filler("vendor.radio", 292);
  return kBefore +
         "[ro.build.version.release]: [14]\n[ro.build.version.sdk]: [34]\n"
         "[ro.product.cpu.abi]: [arm64-v8a]\n[ro.product.cpu.abilist]: [arm64-v8a]\n"
         "[ro.product.model]: [Pixel 7]\n[ro.serialno]: [" +
         serial + "]\n[sys.boot_completed]: [1]\n" + kAfter + "[boot_id]: [boot-of-" + serial +
         "]\n";
}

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
  } else if (service.starts_with("reverse:")) {
    put(fd, service == "reverse:list-forward" ? "OKAY0000" : "OKAYOKAY");
  } else {
    put(fd, "FAIL" + frame("closed"));
  }
}

class Server {
 public:
  Server(int count, int first) : count_(count), first_(first), last_id_(count) {
    for (int id = 1; id <= count; id++) devices_ += line("d" + std::to_string(first + id - 1), id);
  }

  void answer(int fd) {
    std::string request = get_frame(fd);
    int id = 1;
    for (; request.starts_with("host:transport") || request.starts_with("host:tport:");
         request = get_frame(fd)) {
      id = id_picked_by(request);
      put(fd, "OKAY" + (request.starts_with("host:tport:") ? as_bytes(id) : ""));
    }
    if (request == "host:track-devices-l") {
      track(fd);
    } else if (request == "plug" || request == "unplug") {
      change(request == "plug");
    } else if (request == "pause" || request == "resume") {
      paused_ = request == "pause";
      paused_.notify_all();
      put(fd, "OKAY");
    } else if (request.starts_with("shell:getprop")) {
      put(fd, "OKAY");
      paused_.wait(true);
      put(fd, properties_of(id > count_ ? "spare" : 'd' + std::to_string(first_ + id - 1)));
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

  int id_picked_by(const std::string& request) {
    std::string last = request.substr(request.rfind(':') + 1);
    if (request.starts_with("host:transport-id:")) return std::stoi(last);
    if (last.starts_with('d')) return std::stoi(last.substr(1)) - first_ + 1;
    std::lock_guard lock(mutex_);
    return last == "spare" ? last_id_ : 1;
  }

  static std::string as_bytes(int id) {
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

  const int count_;
  const int first_;
  std::atomic<bool> paused_ = false;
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
  Server server(std::stoi(words[2]), std::stoi(words[3]));
  serve(port, [&](int fd) { server.answer(fd); });
}
