#include <doctest/doctest.h>

#include <csignal>
#include <string>

#include "protocol/result.h"
#include "proxy/lab/job/verdict.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/link/cause.h"

namespace adbproxy {
namespace {

constexpr bool kSilent = true;
Error server_loss() { return error("the server stopped").as(Error::Kind::server_lost); }
int status_of(const Verdict& verdict, int own) { return verdict.decide(own, false).status; }

void leave(Verdict& verdict, Millis now) {
  verdict.note_fault("a", device_loss());
  verdict.note_presence("a", false, now);
}

void ask_for_restart(Verdict& verdict, Millis now) {
  verdict.begin_restart_request("a");
  verdict.end_restart_request("a", now);
}

TEST_CASE("a fault that the job did not meet changes no status") {
  Verdict verdict;
  leave(verdict, 0);
  verdict.note_presence("a", true, 1);
  verdict.note_fault("a", server_loss());
  for (int status : {0, 1, kTryAgain, 255, -SIGTERM}) {
    CHECK(status_of(verdict, status) == status);
    CHECK(verdict.decide(status, false).reason.empty());
    CHECK_FALSE(verdict.decide(status, false).report.fault);
  }
}

TEST_CASE(
    "after a fault that it met, a failure is 75, and a pass only if a client could not tell") {
  Verdict verdict;
  Verdict::Stay stay = verdict.stay_of("a");
  verdict.note_failure(stay, error("reset"), false, 0);
  CHECK(verdict.awaits_cause());
  verdict.note_fault("a", server_loss());
  CHECK_FALSE(verdict.awaits_cause());
  CHECK(status_of(verdict, 0) == 0);
  CHECK(verdict.decide(0, false).report.text() == "; status 0, fault: the server stopped");
  CHECK(status_of(verdict, 2) == kTryAgain);
  CHECK(verdict.decide(2, false).reason == "a: the server stopped; the command's own status was 2");
  CHECK(status_of(verdict, -SIGKILL) == -SIGKILL);
  CHECK(verdict.decide(2, true).status == 2);
  CHECK(verdict.decide_after_ending(-SIGTERM).reason.ends_with("was 143"));

  verdict.note_failure(stay, error("reset"), kSilent, 0);
  CHECK(verdict.decide(0, false).reason.starts_with("a: the server stopped"));
  CHECK(verdict.decide(0, true).status == kTryAgain);
}

TEST_CASE("an absence has the cause that the lab gave for it, and not an earlier or later one") {
  Verdict verdict;
  leave(verdict, 0);
  verdict.note_presence("a", true, 1);
  verdict.note_presence("a", false, 2);
  SUBCASE("told before") {
    verdict.note_fault("a", server_loss());
    verdict.note_absence("a", device_loss(), 3);
  }
  SUBCASE("told after") {
    verdict.note_absence("a", device_loss(), 3);
    verdict.note_fault("a", server_loss());
  }
  leave(verdict, 4);
  CHECK(verdict.decide(1, false).reason.starts_with("a: the server stopped"));
}

TEST_CASE("a restart request excuses the device until it has been back for two minutes") {
  Verdict verdict;
  Verdict::Stay first = verdict.stay_of("a");
  ask_for_restart(verdict, 0);
  verdict.note_failure(first, device_loss(), kSilent, 119'000);
  leave(verdict, 119'000);
  verdict.note_absence("a", device_loss(), 900'000);
  verdict.note_presence("a", true, 1'000'000);
  leave(verdict, 1'119'000);
  verdict.note_absence("a", error("device offline"), 1'200'000);
  verdict.note_presence("a", true, 2'000'000);
  CHECK(status_of(verdict, 0) == 0);
  CHECK(status_of(verdict, 1) == 1);

  SUBCASE("not later") { verdict.note_absence("a", device_loss(), 2'120'000); }
  SUBCASE("not another device") { verdict.note_absence("b", device_loss(), 2'000'001); }
  SUBCASE("not a full lab") {
    verdict.note_absence("a", error("full").as(Error::Kind::busy), 2'000'001);
  }
  SUBCASE("not another cause") {
    verdict.note_absence("a", device_loss(), 2'000'001);
    verdict.note_fault("a", server_loss());
  }
  CHECK(status_of(verdict, 1) == kTryAgain);
}

TEST_CASE("a restart request excuses for as long as it is open, and nothing before it") {
  Verdict verdict;
  verdict.begin_restart_request("a");
  verdict.note_failure(verdict.stay_of("a"), device_loss(), kSilent, 900'000);
  CHECK(status_of(verdict, 1) == 1);
  verdict.note_failure(verdict.stay_of("b"), error("reset"), kSilent, 0);
  verdict.begin_restart_request("b");
  verdict.note_fault("b", device_loss());
  CHECK(status_of(verdict, 0) == kTryAgain);
}

TEST_CASE("an upload that is given up spoils a pass, and is no fault of the lab") {
  Verdict verdict;
  verdict.note_undelivered("a\x1b");
  CHECK(status_of(verdict, 0) == kTryAgain);
  CHECK(verdict.decide(0, false).reason.find('\x1b') == std::string::npos);
  CHECK(status_of(verdict, 1) == 1);
  CHECK_FALSE(verdict.decide(0, false).report.fault);
}

}  // namespace
}  // namespace adbproxy
