#include <doctest/doctest.h>

#include <csignal>
#include <cstdint>
#include <string>

#include "protocol/result.h"
#include "proxy/lab/job/verdict.h"
#include "proxy/lab/link/cause.h"
#include "proxy/lab/link/services.h"

namespace adbproxy {
namespace {

Error server_loss() { return error("the server stopped").as(Error::Kind::server_lost); }
int status_of(const Verdict& verdict, int own) { return verdict.decide(own, false).status; }

TEST_CASE("without a fault, a job has its command's status") {
  Verdict verdict;
  for (int status : {0, 1, kTryAgain, 255, -SIGTERM}) {
    CHECK(status_of(verdict, status) == status);
    CHECK(verdict.decide(status, false).reason.empty());
    CHECK(verdict.needs_last_look(status) == (status > 0));
  }
}

TEST_CASE("after a fault, a failure is 75, and a pass only if a client could not tell") {
  Verdict verdict;
  verdict.note_cut(verdict.stay_of("a"), error("reset"), false);
  verdict.note_fault("a", server_loss());
  verdict.note_leave("b", 0);
  CHECK(status_of(verdict, 0) == 0);
  CHECK(verdict.decide(0, false).report.text() == "; status 0, fault: the server stopped");
  CHECK(status_of(verdict, 2) == kTryAgain);
  CHECK(verdict.decide(2, false).reason == "a: the server stopped; the command's own status was 2");
  CHECK(status_of(verdict, -SIGKILL) == -SIGKILL);
  CHECK(verdict.decide(2, true).status == 2);
  CHECK(verdict.decide_after_ending(-SIGTERM).reason.ends_with("was 143"));

  verdict.note_cut(verdict.stay_of("a"), error("reset"), true);
  CHECK(status_of(verdict, 0) == kTryAgain);
  CHECK(verdict.decide(0, true).status == kTryAgain);
}

TEST_CASE("a restart that the job asked for excuses one leave, and the cuts of that stay") {
  Verdict verdict;
  Verdict::Stay first = verdict.stay_of("a");
  verdict.note_end_of_request(verdict.note_restart_request("a"), 0, false);
  verdict.note_cut(first, device_loss(), true);
  verdict.note_leave("a", 60'000);
  verdict.note_cut(first, error("device offline"), true);
  CHECK(status_of(verdict, 0) == 0);
  CHECK(status_of(verdict, 1) == 1);

  SUBCASE("not a second leave") { verdict.note_leave("a", 60'001); }
  SUBCASE("not a cut in the next stay") {
    verdict.note_cut(verdict.stay_of("a"), error("reset"), false);
  }
  SUBCASE("not another cause") { verdict.note_cut(first, server_loss(), false); }
  CHECK(status_of(verdict, 1) == kTryAgain);
}

TEST_CASE("a restart does not excuse what was cut before it was asked for") {
  Verdict verdict;
  verdict.note_cut(verdict.stay_of("a"), error("reset"), true);
  verdict.note_restart_request("a");
  verdict.note_leave("a", 0);
  CHECK(status_of(verdict, 0) == kTryAgain);
}

TEST_CASE("a request excuses nothing once it is declined or old, nor on another device") {
  Verdict verdict;
  uint64_t request = verdict.note_restart_request("a");
  SUBCASE("declined") {
    verdict.note_end_of_request(request, 0,
                                declines_restart("OKAYadbd is already running as root\n"));
    verdict.note_leave("a", 1);
  }
  SUBCASE("old") {
    verdict.note_end_of_request(request, 0, declines_restart("OKAYrestarting adbd as root\n"));
    verdict.note_leave("a", 120'000);
  }
  SUBCASE("another device") { verdict.note_leave("b", 1); }
  CHECK(status_of(verdict, 1) == kTryAgain);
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
