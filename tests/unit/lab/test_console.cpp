#include <doctest/doctest.h>

#include <string>

#include "proxy/lab/console/commands.h"

namespace adbproxy {
namespace {

TEST_CASE("the console passes on what acts on the simulated device") {
  for (const char* line :
       {"", "ping", "help redir", "avd name", "avd", "geo  fix 8.5 47.4", "sms send 1 100% kill",
        "gsm signal-profile 2", "network speed gsm", "power capacity 5", "sensor set light 3",
        "finger touch 1", "wifi add a", "posture 2"}) {
    auto verb = check_console_line(line);
    CHECK_MESSAGE((verb && *verb == ConsoleVerb::pass_on), std::string(line));
  }
  for (const char* line :
       {"kill", " kill", "pingkill", "ping,h", "avd name,id", "avd pause", "avd hostmicon",
        "avd path", "avd  snapshot save a", "network capture", "geo\tfix 1 2",
        "ping \b\b\b\b\bkill", "sensor get %s", "wifi block  ", "debug all", "icebox track 1",
        "Rotate", "multidisplay del x", "phonenumber 1"}) {
    CHECK_MESSAGE(!check_console_line(line), std::string(line));
  }
  CHECK(*check_console_line("auth") == ConsoleVerb::auth);
  CHECK(*check_console_line("exit now") == ConsoleVerb::quit);
}

TEST_CASE("a console's answer ends with OK or KO") {
  for (const char* whole : {"OK\r\n", "a\r\nOK\r\n", "KO: why\r\n", "help\r\n\r\nKO:  bad\r\n"})
    CHECK(ends_console_answer(whole));
  CHECK(ends_console_answer(std::string(1023, 'x') + "OK\r\n"));  // its own line break was cut off
  for (const char* part :
       {"", "\r\n", "OK", "BOOK\r\n", "OK: sending 1\r\n", "KO: wh", "KOTLIN_AVD\r\n"})
    CHECK(!ends_console_answer(part));
}

}  // namespace
}  // namespace adbproxy
