// The device protocol and its carriers.
#include <doctest/doctest.h>

#include <cstdint>
#include <string>
#include <string_view>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/lab/common/http.h"
#include "proxy/lab/device/packet.h"
#include "proxy/lab/device/websocket.h"
#include "tests/unit/drivers.h"

namespace adbproxy {
namespace {

using properties::masked_frame;
using properties::packet_bytes;

TEST_CASE("a header is six little-endian words") {
  CHECK(to_hex(packet_header({Command::cnxn, kVersionWithChecksums, 4096, "host::"}, true)) ==
        "434e584e"
        "00000001"
        "00100000"
        "06000000"
        "32020000"
        "bcb1a7b1");
}

TEST_CASE("packets come whole, byte by byte and with trailing bytes") {
  std::string bytes = packet_bytes({Command::open, 1, 0, "shell:"}) +
                      packet_bytes({Command::wrte, 1, 2, "data"}) +
                      packet_bytes({Command::okay, 1, 2}) + "CLS";
  for (size_t step : {1, 7, 1000}) {
    CHECK(properties::packets_in(bytes, step) == "shell:<OPEN 1 0>data<WRTE 1 2><OKAY 1 2>");
    CHECK(properties::packets_in(std::string(24, 'x'), step) == "not an adb packet: bad magic");
  }
  CHECK(properties::packets_in(packet_bytes({Command::wrte, 1, 2, std::string(4097, 'x')}), 9) ==
        "a packet of 4097 bytes is over the limit of 4096");
}

TEST_CASE("each side takes the lower terms") {
  auto terms = negotiate({Command::cnxn, 0x02000000, 8 << 20, "host::features=a,delayed_ack"});
  CHECK(terms->version == kVersion);
  CHECK(terms->max_payload == kMaxPayload);
  CHECK(terms->delayed_ack);
  CHECK(device_banner({}, "", *terms).ends_with(";features=delayed_ack"));
  CHECK_FALSE(negotiate({Command::cnxn, kVersion, 4096, "host::x=delayed_ack"})->delayed_ack);
  CHECK_FALSE(negotiate({Command::cnxn, kVersion, 4095}));
  CHECK_FALSE(negotiate({Command::open, kVersion, 4096}));
}

TEST_CASE("HTTP heads") {
  std::string_view bytes = "GET /a?b HTTP/1.1\r\nHOST:  x \r\nA: 1\r\na: 2\r\n\r\nrest";
  auto request = **take_http_head(bytes);
  CHECK(request.path == "/a");
  CHECK(request.header("host") == "x");
  CHECK(request.header("a") == "1,2");
  CHECK(bytes == "rest");
  CHECK(properties::heads_in("GET /" + std::string(9000, 'x'), 100) ==
        "the HTTP head is over 8192 bytes long");
  CHECK(properties::heads_in("GET / HTTP/1.1\r\nOrigin : x\r\n\r\n", 1) == "bad HTTP header");
  CHECK(may_be_http("GE"));
  CHECK_FALSE(may_be_http("CAFE"));
}

TEST_CASE("the handshake of RFC 6455") {
  HttpRequest request{"GET",
                      "/",
                      {{"upgrade", "WebSocket"},
                       {"connection", "keep-alive, Upgrade"},
                       {"sec-websocket-version", "13"},
                       {"sec-websocket-protocol", "base64, binary"},
                       {"sec-websocket-key", "dGhlIHNhbXBsZSBub25jZQ=="}}};
  CHECK(contains(*websocket_accept(request), "Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n"));
  CHECK(contains(*websocket_accept(request), "Protocol: binary\r\n"));
  request.headers["sec-websocket-version"] = "8";
  CHECK_FALSE(websocket_accept(request));
}

TEST_CASE("WebSocket frames") {
  CHECK(to_hex(websocket_header(125)) == "827d");
  CHECK(to_hex(websocket_header(256)) == "827e0100");
  CHECK(to_hex(websocket_header(65536)) == "827f0000000000010000");
  std::string large(70000, 'z');
  for (size_t step : {1, 13, 100000}) {
    CHECK(properties::messages_in(masked_frame(0x02, "Hel") + masked_frame(0x89, "hi") +
                                      masked_frame(0x80, "lo") + masked_frame(0x82, large) +
                                      masked_frame(0x88, "\x03\xe9") + masked_frame(0x82, "late"),
                                  step) == "Hello" + large + "|\x8a\x02hi\x88\x02\x03\xe9|closed");
  }
  auto closes_with = [](const std::string& bytes, uint16_t code) {
    return contains(properties::messages_in(bytes, 1), '|' + websocket_close(code) + "|ended the");
  };
  CHECK(closes_with("\x82\x01x", 1002));
  CHECK(closes_with(masked_frame(0xc2, "x"), 1002));
  CHECK(closes_with(masked_frame(0x80, "x"), 1002));
  CHECK(closes_with(masked_frame(0x02, "x") + masked_frame(0x82, "y"), 1002));
  CHECK(closes_with(masked_frame(0x09, "x"), 1002));
  CHECK(closes_with(masked_frame(0x89, std::string(126, 'x')), 1002));
  CHECK(closes_with(masked_frame(0x88, "x"), 1002));
  CHECK(closes_with(masked_frame(0x81, "x"), 1003));
  CHECK(closes_with("\x82\xff" + std::string(12, '\x7f'), 1009));
}

TEST_CASE("Google's adb is told from other clients without its mDNS feature") {
  using namespace std::string_view_literals;
  auto is_googles = [](std::string_view banner, std::string_view service) {
    return is_googles_adb(*negotiate({Command::cnxn, kVersion, kMaxPayload, banner}),
                          {Command::open, 1, 0, service});
  };
  CHECK(is_googles("host::features=shell_v2,sendrecv_v2", "sync:\0"sv));
  CHECK_FALSE(is_googles("host::features=shell_v2,sendrecv_v2", "sync:"));  // Tango
  CHECK_FALSE(is_googles("host::\0"sv, "sync:\0"sv));                       // dadb
}

}  // namespace
}  // namespace adbproxy
