// The protocol between a client and its server. The byte strings are those of adb 34.0.5.
#include <doctest/doctest.h>

#include <array>
#include <set>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "protocol/request.h"
#include "protocol/result.h"
#include "protocol/rule_command.h"
#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/device/allowed_targets.h"
#include "proxy/lab/device/packet.h"
#include "proxy/lab/fleet/list_answers.h"
#include "proxy/lab/link/requests.h"
#include "tests/unit/drivers.h"

namespace adbproxy {
namespace {

using namespace std::string_view_literals;
using Kind = Request::Kind;

TEST_CASE("failures keep the words by which released proxies know them") {
  using enum Error::Kind;
  auto sent = [](std::string_view words) { return fail_reply(error("{}", words)).substr(8); };
  CHECK(sent(kTooMany) == "adbproxy: too many ");
  CHECK(sent(kTooManyHandshakes) == "adbproxy: too many handshakes");
  CHECK(sent(kUnlistedKey) == "adbproxy: your key is not listed");
  CHECK(sent(kUnknownLinkRequest) == "adbproxy: unknown link request");
  CHECK(sent(kNoCache) == "adbproxy: this device's lab has no cache");
  CHECK(sent(kLoop) == "adbproxy: leads back to this adbproxy");
  CHECK(sent(kHeldDevice) == "adbproxy: device '");
  CHECK(parse_failure("no devices/emulators found: 2 are leased").kind == held);
  for (auto [text, kind] : std::to_array<std::pair<std::string, Error::Kind>>(
           {{sent(kTooManyHandshakes), busy},
            {sent(kUnlistedKey), unlisted_key},
            {sent(kUnknownLinkRequest), unknown_request},
            {sent(kNoCache), no_cache},
            {"adbproxy: via a: the upstream b leads back to this adbproxy; check -u", loop},
            {"adbproxy: device 'a' is leased to b", held},
            {"device 'a' not found", not_found},
            {"listener 'tcp:1' not found", not_found},
            {"cannot rebind existing socket: Success", Error::Kind::cannot_rebind},
            {"too many cooks", other}})) {
    CHECK(parse_failure(text).kind == kind);
    CHECK(fail_reply(parse_failure(text)) == "FAIL" + frame(text));
  }
}

TEST_CASE("frames come whole, byte by byte and with trailing bytes") {
  for (size_t step : {1, 5, 100}) {
    CHECK(properties::frames_in("000chost:version000Chost:devices00", step) ==
          "host:version|host:devices|unread 00");
    for (const char* bad : {"00g1x", "-001x", "+001x", "0x01x", " 001x"}) {
      CHECK(properties::frames_in(bad, step) == "expected a length of four hex digits");
    }
  }
}

TEST_CASE("replies are adb's, byte for byte") {
  auto failure = [](std::string_view text) { return fail_reply(parse_rule_command(text).error()); };
  CHECK(okay_reply("0029") == "OKAY00040029");
  CHECK(fail_reply(cannot_rebind()) == "FAIL001dcannot rebind existing socket");
  CHECK(fail_reply(listener_not_found("tcp:9")) == "FAIL001alistener 'tcp:9' not found");
  CHECK(failure("forward:tcp:1") == "FAIL0012bad forward: tcp:1");
  CHECK(failure("forward:a;*smartsocket*") == "FAIL001cbad forward: a;*smartsocket*");
  CHECK(failure("killforward:a;b") == "FAIL0014bad killforward: a;b");
  CHECK(failure("list") == "FAIL0020not a reverse forwarding command");
  CHECK(parse_socket_spec("tcp:99999").error().text == "bad port number '99999'");
  CHECK(fail_reply(error("ours")) == "FAIL000eadbproxy: ours");
  CHECK(frame(std::string(70000, 'x')).size() == 4 + 0xffff);
}

TEST_CASE("a serial ends where the server ends it") {
  for (std::string serial :
       {"emulator-5554", "10.0.0.5:5555", "[::1]:5555", "tcp:[::1]:5555", "udp:host",
        "east.[fd09::1]:5555", "east.10.0.0.5:5555", "usb:1-4", "model:X", "product:X", "device:X",
        "a b", "vsock:3:5555", "localfilesystem:/run/a", "kill"}) {
    std::string text = "host-serial:" + serial + ":forward:tcp:1;tcp:2";
    auto request = classify(text);
    REQUIRE(request);
    CHECK(request->kind == Kind::forward);
    CHECK(request->selector.serial == serial);
    CHECK(request->command == "forward:tcp:1;tcp:2");
  }
}

TEST_CASE("commands are known behind every prefix") {
  for (std::string prefix :
       {"host:", "host-usb:", "host-local:", "host-transport-id:12:", "host-serial:a:1:"}) {
    auto kind = [&](const char* command) { return classify(prefix + command)->kind; };
    CHECK(kind("kill") == Kind::kill);
    CHECK(kind("killer") == Kind::host);
    CHECK(kind("disconnect:") == Kind::drop_all);
    CHECK(kind("disconnect:a") == Kind::manage);
    CHECK(kind("reconnect-offline") == Kind::drop_all);
    CHECK(kind("transport-any") == Kind::pick);
    CHECK(kind("transportation") == Kind::pick);
    CHECK(kind("tport:any") == Kind::tport);
    CHECK(kind("list-forward") == Kind::forward);
    CHECK(kind("from-the-future") == Kind::host);
  }
  CHECK(classify("abb_exec:package\0install"sv)->kind == Kind::service);
}

TEST_CASE("a pick means what the server takes it to mean") {
  auto pick = [](std::string_view text) { return classify(text)->selector.request(); };
  CHECK(pick("host:transport:a:1") == "host:tport:serial:a:1");
  CHECK(pick("host:transport-usb") == "host:tport:usb");
  CHECK(pick("host-usb:transport-any") == "host:tport:any");
  CHECK(pick("host-serial:a:transport-local") == "host:tport:serial:a");
  CHECK(pick("host-transport-id:4:transport:a") == "host:transport-id:4");
  CHECK(pick("host-transport-id:4:transport-id:0") == "host:tport:any");
}

TEST_CASE("malformed and ambiguous requests are refused") {
  for (auto text :
       {""sv, "host:"sv, "host-serial:a"sv, "host-serial:a:"sv, "host:pair::a:1"sv,
        "host:pair:123456:"sv, "host:pair:123456"sv, "host-serial:[a]b:c"sv,
        "host-transport-id:x:kill"sv, "host-transport-id:+1:kill"sv, "host:killforward-all\0x"sv,
        "reverse:forward:a;b\0c"sv, "host-serial:localfilesystem:forward:tcp:1;tcp:2"sv}) {
    CAPTURE(printable(text));
    CHECK_FALSE(classify(text));
  }
}

TEST_CASE("device lists") {
  auto devices = parse_device_list(
      "10.8.1.2:5555          device transport_id:1\n"
      "my device 2            recovery usb:1-4 product:a b model:Pixel_7 device:c transport_id:9\n"
      "adb-1 (2)._adb-tls-connect._tcp offline transport_id:10\n"
      "X                      no permissions (not in plugdev); see [a] usb:2 transport_id:11\n"
      "junk\n");
  REQUIRE(devices.size() == 4);
  CHECK(devices[0].serial == "10.8.1.2:5555");
  CHECK(devices[1].serial == "my device 2");
  CHECK(devices[1].id == 9);
  CHECK(devices[1].path == "usb:1-4");
  CHECK(devices[0].is_socket());
  CHECK_FALSE(devices[1].is_socket());
  CHECK(device_banner(devices[1], "shell_v2,delayed_ack,cmd", {}) ==
        "recovery::ro.product.name=a b;ro.product.model=Pixel_7;ro.product.device=c;"
        "features=shell_v2,cmd");
  CHECK(devices[2].serial == "adb-1 (2)._adb-tls-connect._tcp");
  CHECK_FALSE(devices[2].online());
  CHECK(devices[3].state == "no permissions");
}

TEST_CASE("a list that we write reads back, and sheds its optional fields when it must") {
  const std::string text =
      "my device 2            recovery usb:1-4 product:p model:Pixel_7 device:c transport_id:9\n"
      "X                      no permissions (why); see [a] usb:2 transport_id:11\n";
  auto devices = parse_device_list(text + away_line("gone for now"));
  CHECK(*format_device_list({devices.data(), &devices[1]}, true) == text);
  CHECK(parse_away_lines(text + away_line("gone for now")) ==
        std::set<std::string>{"gone for now"});
  std::vector<const DeviceInfo*> many(1000, devices.data());
  CHECK(format_device_list(many, true)->starts_with("my device 2 recovery transport_id:9\nmy"));
  many.resize(2000, devices.data());
  CHECK(format_device_list(many, false));
  CHECK(contains(format_device_list(many, true).error().text, "2000 devices is over adb's limit"));
}

TEST_CASE("a device's list of reverses") {
  auto list = parse_rule_list("host-11 tcp:1 a\nhost-11 tcp:1 b\nhost-11 local:x y c\n");
  CHECK(list->has("tcp:1", "a"));
  CHECK(list->has("tcp:1", "b"));
  CHECK(list->has("local:x y", "c"));
  CHECK_FALSE(list->leads_to("y"));
  CHECK_FALSE(parse_rule_list("0host-11 tcp:1 a\nhost"));
}

TEST_CASE("devices that share a serial keep their identity while a link is down") {
  Devices devices(nullptr);
  devices.update({{2, "twin", "device", "", "", ""}, {1, "twin", "device", "", "", ""}});
  DevicePtr first = devices.with_id(1);
  devices.park(Deadline::never);
  devices.update({{2, "twin", "device", "", "", ""}, {1, "twin", "device", "", "", ""}});
  CHECK(devices.with_id(1) == first);
  devices.park(Deadline::never);
  devices.update({{2, "twin", "device", "", "", ""}});
  CHECK(first->gone());
}

TEST_CASE("allowed targets follow adb's table") {
  AllowedTargets adb34;
  AllowedTargets other;
  for (const char* command : {"forward:tcp:0;tcp:1", "forward:tcp:0;tcp:2", "forward:a;tcp:3",
                              "forward:norebind:a;tcp:4", "forward:b;tcp:5", "killforward:b"}) {
    adb34.apply(command, true);
    other.apply(command, false);
  }
  CHECK_FALSE(adb34.allows("tcp:1"));
  CHECK(other.allows("tcp:1"));
  CHECK(adb34.allows("tcp:2"));
  CHECK(adb34.allows("tcp:3"));
  CHECK_FALSE(adb34.allows("tcp:4"));
  CHECK_FALSE(adb34.allows("tcp:5"));
}

TEST_CASE("the link's requests stay as 0.4.0 spells them") {
  std::string token(kTokenSize, 'a');
  using Verb = LinkRequest::Verb;
  CHECK(LinkRequest{Verb::probe, token}.text() == "host:adbproxy:probe:" + token);
  CHECK(LinkRequest{Verb::link, token}.text() == "host:adbproxy:1:link:" + token);
  CHECK(LinkRequest{Verb::as, token}.text() == "host:adbproxy:1:as:" + token);
  CHECK(LinkRequest{Verb::claim, token}.text() == "host:adbproxy:1:claim:" + token);
  CHECK(parse_link_message("open " + token + " tcp:1#2").target == "tcp:1#2");
  CHECK(parse_link_message("gone tcp:1#2").verb == LinkMessage::Verb::gone);
  CHECK(parse_link_message("news from version 2").verb == LinkMessage::Verb::ping);
  CHECK_FALSE(parse_link_request("adbproxy:2:link:" + token));
  CHECK_FALSE(parse_link_request("adbproxy:1:link:short"));
}

}  // namespace
}  // namespace adbproxy
