#include <doctest/doctest.h>

#include <algorithm>
#include <cstdint>
#include <memory>
#include <random>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/bytes.h"
#include "protocol/result.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/relay/shell_layer.h"
#include "proxy/lab/link/services.h"
#include "tests/unit/noise.h"

namespace adbproxy {
namespace {

std::string packet_of(char id, const std::string& data) {
  return id + store_le<uint32_t>(data.size()) + data;
}

// A client's end that takes all that it is sent.
struct Sink final : Stream {
  explicit Sink(std::string& bytes) : got(bytes) {}
  Io receive(std::span<char> /*buffer*/) override { return {0, EAGAIN}; }
  Io send(std::string_view bytes) override {
    got += bytes;
    return {bytes.size()};
  }
  void send_eof() override {}
  bool cut_off(const Error& /*cause*/) override { return false; }
  void watch(Watcher* /*watcher*/, int /*events*/) override {}
  bool hung_up() const override { return false; }

  std::string& got;
};

TEST_CASE("each service has its kind") {
  using enum ServiceKind;
  for (const char* service : {"shell,v2:ls", "shell,TERM=xterm,v2,pty:", "abb:package"})
    CHECK(kind_of_service(service) == shell);
  for (const char* service : {"shell:echo ,v2", "shell,raw:v2", "exec:ls", "abb_exec:x",
                              "exec:cmd package install-incremental"})
    CHECK(kind_of_service(service) == raw);
  CHECK(is_incremental_install(std::string("abb_exec:package") + '\0' + "install-incremental"));
  CHECK_FALSE(is_incremental_install("exec:echo install-incremental"));
  CHECK(kind_of_service("sync:") == ServiceKind::sync);
  CHECK(kind_of_service("exec:cmd package 'install' -S 5") == install);
  CHECK(kind_of_service("localabstract:scrcpy") == ServiceKind::socket);
  for (const char* service :
       {"reboot:bootloader", "root:", "tcpip:5555", "shell,v2,raw:sync; /system/bin/reboot",
        "shell:setprop sys.powerctl reboot,x", "shell:su -c 'svc power reboot'",
        "exec:(sleep 1; reboot)&", "shell,v2:remount -R", "shell:stop adbd; start adbd",
        "shell:timeout 5 reboot", "disable-verity:-R", "abb:testharness"})
    CHECK(mentions_restart(service));
  for (const char* service : {"shell:am instrument -w org.example", "tcp:80",
                              "localabstract:reboot", "shell:su", "sync:"})
    CHECK_FALSE(mentions_restart(service));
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

    std::string got;
    ShellLayer layer(std::make_unique<Sink>(got));
    for (size_t at = 0, size = 0; at < cut_at; at += size) {
      size = 1 + random() % 30;
      layer.send(stream.substr(at, std::min(size, cut_at - at)));
    }
    std::string why = "the device or its lab went away";
    if (round % 2 == 0) CHECK(layer.cut_off({why}));
    layer.send_eof();
    std::string ending =
        packet_of(2, "adbproxy: the shell was cut: " + why + '\n') + packet_of(3, "\xff");
    size_t whole = *(std::ranges::upper_bound(ends, cut_at) - 1);
    REQUIRE(got == (cut_at == stream.size() ? stream : stream.substr(0, whole) + ending));
  }
}

TEST_CASE("a stream that is no shell's passes as it is") {
  std::string got;
  ShellLayer layer(std::make_unique<Sink>(got));
  layer.send("OKAYplain text");
  layer.send_eof();
  CHECK(got == "OKAYplain text");
}

}  // namespace
}  // namespace adbproxy
