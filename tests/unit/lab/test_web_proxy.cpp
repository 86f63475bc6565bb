#include <doctest/doctest.h>

#include <random>
#include <string>
#include <string_view>

#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/lab/link/web_proxy.h"

namespace adbproxy {
namespace {

TEST_CASE("a web proxy is read as people write it") {
  auto shown = [](std::string_view text) {
    auto proxy = WebProxy::parse(text);
    return proxy ? proxy->login + ' ' + proxy->name() : proxy.error().text;
  };
  CHECK(shown("proxy:3128") == " proxy:3128");
  CHECK(shown("HTTP://proxy.example/") == " proxy.example:80");
  CHECK(shown("http://[fd00::1]:8080") == " [fd00::1]:8080");
  CHECK(shown("http://dom%5Cann:p%40ss%3A@10.0.0.1:3128/") == "dom\\ann:p@ss: 10.0.0.1:3128");
  CHECK(shown("ann:p@ss/word@proxy:1") == "ann:p@ss/word proxy:1");
  CHECK(shown("token@proxy:1") == "token: proxy:1");
  CHECK(contains(shown("socks5://proxy:1080"), "socks5://"));
  CHECK(contains(shown("https://proxy"), "https://"));
}

TEST_CASE("no text makes a web proxy's name or error show its password") {
  std::mt19937 random(443);
  constexpr std::string_view kSigns = ":/@%[]1a";
  for (int round = 0; round < 20000; round++) {
    std::string text = round % 2 == 0 ? "ann:" : "http://ann:";
    for (int part = 0; part < 2; part++) {
      for (size_t left = random() % 4; left > 0; left--) text += kSigns[random() % kSigns.size()];
      text += part == 0 ? "SECRET" : "@";
    }
    for (size_t left = random() % 6; left > 0; left--) text += kSigns[random() % kSigns.size()];
    auto proxy = WebProxy::parse(text);
    REQUIRE_FALSE(contains(lowercase(proxy ? proxy->name() : proxy.error().text), "secret"));
  }
}

TEST_CASE("NO_PROXY takes names, networks and ports") {
  auto exempt = [](std::string_view list, const char* host) {
    return is_exempt(list, {SocketSpec::Kind::tcp, host, 443});
  };
  for (const char* list :
       {"*", "example.com", ".example.com", "*.example.com", "a, Hub.Example.COM:443"})
    CHECK(exempt(list, "hub.example.com"));
  for (const char* list : {"", "ample.com", "example.com:80", "x.hub.example.com", "10.0.0.0/8"})
    CHECK_FALSE(exempt(list, "hub.example.com"));
  for (const char* list : {"10.0.0.0/8", "10.1.2.3", "10.1.2.3:443"})
    CHECK(exempt(list, "10.1.2.3"));
  for (const char* list : {"10.2.0.0/16", "2.3", "10.1.2.3:1"})
    CHECK_FALSE(exempt(list, "10.1.2.3"));
  for (const char* list : {"fd00::/8", "fd00::1", "[fd00::1]", "[fd00::1]:443"})
    CHECK(exempt(list, "fd00::1"));
  for (const char* host : {"localhost", "127.0.0.2", "::1"}) CHECK(exempt("", host));
}

}  // namespace
}  // namespace adbproxy
