// Files that people edit, and text that must stay text.
#include <doctest/doctest.h>

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/bytes.h"
#include "protocol/device_list.h"
#include "protocol/text.h"
#include "proxy/core/net/address.h"
#include "proxy/lab/common/digest.h"
#include "proxy/lab/common/text_file.h"
#include "proxy/lab/device/port_map.h"
#include "proxy/lab/fleet/list_answers.h"
#include "proxy/lab/lease/labels.h"
#include "proxy/lab/status/escape.h"
#include "proxy/lab/tls/key.h"
#include "tests/unit/drivers.h"
#include "tests/unit/noise.h"

namespace adbproxy {
namespace {

// The same ASCII text as editors save it.
std::vector<std::string> saved_forms(const std::string& text) {
  std::string crlf;
  std::string cr;
  std::string tabs;
  std::string little;
  std::string big;
  for (char c : text) {
    crlf += c == '\n' ? "\r\n" : std::string(1, c);
    cr += c == '\n' ? '\r' : c;
    tabs += c == ' ' ? '\t' : c;
    little += {c, 0};
    big += {0, c};
  }
  return {text,
          "\xef\xbb\xbf" + text,
          crlf,
          cr,
          tabs,
          "\n \n" + text + "\n\n",
          "\xff\xfe" + little,
          "\xfe\xff" + big,
          text.substr(0, text.size() - 1)};
}

TEST_CASE("a port map reads the same however it was saved, and keeps all when it grows") {
  for (const std::string& file : saved_forms("# rack-1\nA1 6100 # top\n[::1]:5555 6101\n")) {
    CAPTURE(printable(file));
    CHECK(*parse_port_map(file) == PortsBySerial{{"A1", 6100}, {"[::1]:5555", 6101}});
    std::string grown = *append_to_port_map(file, "# odd\n", 6102);
    CHECK(parse_port_map(grown)->at("# odd\n") == 6102);
    CHECK(parse_port_map(grown)->size() == 3);
    CHECK(contains(grown, "rack-1"));
    CHECK(contains(grown, "top"));
  }
}

TEST_CASE("UTF-16 needs its mark, and must be whole") {
  using namespace std::string_literals;
  CHECK(*decode_text("\xff\xfe\xe4\0\x3d\xd8\x00\xde"s) == "\u00e4\U0001f600");
  CHECK(*decode_text("\xef\xbb\xbf\xff\xfe\xe4\0"s) == "\u00e4");
  CHECK(decode_text("A\0\n\0"s).error().text == "1: a NUL byte; save the file as UTF-8");
  CHECK(decode_text("\0A\0\n"s).error().text == "1: a NUL byte; save the file as UTF-8");
  for (const std::string& end : {"A"s, "\x3d\xd8"s, "\x00\xdex\0"s})
    CHECK(decode_text("\xff\xfe\n\0"s + end).error().text ==
          "2: broken UTF-16; save the file as UTF-8");
}

TEST_CASE("a bad port map line is named") {
  auto failure = [](std::string_view file) { return parse_port_map(file).error().text; };
  CHECK(failure("# a\n\nA\n") == "3: expected SERIAL PORT, with a space between");
  for (const char* line : {"A 6150 Pixel 7", "A\t6150\tPixel", "A, 6150 top shelf"}) {
    CHECK(failure(line) == "1: the port must come last; put a # before a comment");
  }
  CHECK(failure("A 70000") == "1: '70000' is not a port");
  CHECK(failure("A 1\r\nB 1") == "2: port 1 is already given on line 1");
  CHECK(failure("A 1\nA 2") == "2: A already has port 1");
  CHECK(failure("\xff\xfe"
                "A") == "1: broken UTF-16; save the file as UTF-8");
}

TEST_CASE("a port map line may be pasted from adb devices") {
  auto ports = parse_port_map("List of devices attached\nA1\tdevice 6100\n");
  REQUIRE(ports);
  CHECK(is_typed_form(ports->begin()->first, "A1"));
  for (const char* entry : {"A1 offline", "A1   device usb:1-4 model:Pixel_7 transport_id:3",
                            "A1\tno permissions (why); see [it]", "A1\tunauthorized,"})
    CHECK_MESSAGE(is_typed_form(entry, "A1"), entry);
  for (const char* entry : {"A12\tdevice", "A1device", "A1 B2", "A1 devices"})
    CHECK_FALSE_MESSAGE(is_typed_form(entry, "A1"), entry);
}

TEST_CASE("a keys file reads the same however it was saved") {
  std::string key = properties::sample_key();
  for (const std::string& file : saved_forms(fmt::format("# ci\n{0} ci@runner\n{0}\n", key))) {
    auto keys = parse_keys_file(file).keys;

    REQUIRE(keys.size() == 2);
    CHECK(keys.front().user() == "ci@runner");
    CHECK(keys.back().user() == "key " + keys.front().fingerprint.substr(0, 12));
  }
  auto failure = [](const std::string& file) { return parse_keys_file(file).bad_lines.at(0).text; };
  CHECK(failure("\nssh-rsa AAAA").starts_with("2: not an adb public key"));
  CHECK(failure(key + " a@b" + key.substr(1) + " c@d").starts_with("1: a damaged second key"));
  CHECK(failure("-----BEGIN PRIVATE KEY-----").starts_with("1: this is a PEM key"));
  CHECK(failure(std::string(699, 'A') + '=') == "1: a damaged adb public key");
}

TEST_CASE("keys that were run together all count, and a bad line costs only itself") {
  std::string key = properties::sample_key();
  KeysFile file = parse_keys_file(
      fmt::format("{0} a@b{0} QAAAA@d{0}{0} e@f\noops\n#{0} g@h{0}\nleft: {0}\n{0} i@j", key));
  std::vector<std::string> comments;
  for (const PublicKey& each : file.keys) comments.push_back(each.comment);
  CHECK(comments == std::vector<std::string>{"a@b", "QAAAA@d", "", "e@f", "i@j"});
  REQUIRE(file.bad_lines.size() == 2);
  CHECK(file.bad_lines[0].text.starts_with("2: "));
  CHECK(file.bad_lines[1].text.starts_with("4: "));
}

TEST_CASE("a key's fingerprint is the one that OpenSSL gives it") {
  for (int seed = 0; seed < 100; seed++) {
    std::string modulus =
        std::string(4, '\xff') + noise(251, seed) + static_cast<char>(1 + 2 * seed);
    auto key = parse_public_key(to_base64(store_le<uint32_t>(64) + store_le<uint32_t>(1) + modulus +
                                          std::string(256, 0) +
                                          store_le<uint32_t>(seed % 2 == 0 ? 3 : 65537)));
    REQUIRE(key);
    CHECK_FALSE(key->signed_token(std::string(kAuthTokenSize, 'x'), modulus));
    CHECK(key->fingerprint == fingerprint_of(key->rsa.get()));
  }
}

TEST_CASE("text stays text") {
  std::string text = "é\"<a>\\\n\x1b\xff\xc2\x9b";
  CHECK(printable(text) == R"(é"<a>\\x0a\x1b\xff\xc2\x9b)");
  CHECK(json_string(text) == R"("é\"\u003ca>\\\u000a\u001b\ufffd\u009b")");
  CHECK(html_text("<a href='x'>&\"") == "&#60;a href=&#39;x&#39;&#62;&#38;&#34;");
  CHECK(printable("\xf4\x90\x80\x80\xe2\x80") == R"(\xf4\x90\x80\x80\xe2\x80)");
  CHECK(*decode_text("\xfe\xff\xd8\x3d\xde\x01\x20\xac") == "😁€");
  CHECK(printable("\xc0\xaf\xed\xa0\x80") == R"(\xc0\xaf\xed\xa0\x80)");
}

TEST_CASE("networks") {
  auto has = [](const char* network, const char* ip) {
    return Network::parse(network)->contains(*Ip::parse(ip));
  };
  CHECK(has("100.64.0.0/10", "100.127.255.255"));
  CHECK_FALSE(has("100.64.0.0/10", "100.128.0.0"));
  CHECK(has("10.0.0.0/8", "::ffff:10.1.2.3"));
  CHECK(has("::ffff:10.0.0.0/104", "10.1.2.3"));
  CHECK(has("fc00::/7", "fd09::1"));
  CHECK(has("10.0.0.1", "10.0.0.1"));
  CHECK_FALSE(has("::/0", "10.0.0.1"));
  CHECK_FALSE(has("0.0.0.0/0", "::1"));
  for (const char* bad : {"10.0.0.0/33", "10.0.0.0/", "lab", "10.0.0/8", "::/129", "::/-1"}) {
    CHECK_FALSE(Network::parse(bad));
  }
}

TEST_CASE("a serial keeps its blanks in a list, the port map and the labels") {
  for (const char* serial : {" ABC", "  A B", "ACME 5S", " a serial of over 22 letters "}) {
    DeviceInfo info{1, serial, "device", "", "", "", "device"};
    CHECK(parse_device_list(*format_device_list({&info}, true)).at(0).serial == serial);
    CHECK(parse_port_map(*append_to_port_map("", serial, 6100))->contains(serial));
  }
  CHECK(is_typed_form("ABC", " ABC"));
  for (const char* line : {"ACME 5S out-of-service", "ACME 5S:\tout-of-service",
                           "'ACME 5S' out-of-service", "ACME\\x205S out-of-service"}) {
    auto read = parse_labels(line, {"ACME 5", "ACME 5S"});
    CHECK(read->by_serial == LabelsBySerial{{"ACME 5S", {"out-of-service", ""}}});
  }
  CHECK(parse_labels("\"adb-X (2)._tcp\" sim")->by_serial.contains("adb-X (2)._tcp"));
  CHECK(parse_labels("adb-X (2)._tcp sim")->bad_lines.at(0).text.starts_with("1: "));
}

TEST_CASE("the labels of one serial are bounded over all of its lines") {
  std::string same;
  std::string distinct;
  for (int i = 0; i < 40'000; i++) {
    same += fmt::format("A sim # {}\n", i);
    if (i < 200) distinct += fmt::format("A l{}\n", i);
  }
  CHECK(parse_labels(same)->by_serial.at("A").names == "sim");
  CHECK(parse_labels(distinct)->bad_lines.at(0).text ==
        "123: the labels of A are over 500 bytes long");
}

TEST_CASE("a key may have a NUL before its comment, or after it") {
  std::string key = public_key_text(parse_private_key(*generate_private_key())->get());
  auto keys = parse_keys_file(fmt::format("{0}{1} a@b\n{0}{1}c@d{1}\n{0}{1}", key, '\0')).keys;
  REQUIRE(keys.size() == 3);
  CHECK(keys.at(0).comment == "a@b");
  CHECK(keys.at(1).comment == "c@d");
  CHECK(parse_public_key(key + '\0' + " a@b" + '\0')->comment == "a@b");
}

}  // namespace
}  // namespace adbproxy
