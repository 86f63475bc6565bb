#include "proxy/lab/job/run.h"

#include <fmt/format.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <tuple>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/child.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/job/absences.h"
#include "proxy/lab/job/command.h"
#include "proxy/lab/job/delivery.h"
#include "proxy/lab/job/encounters.h"
#include "proxy/lab/job/job_lease.h"
#include "proxy/lab/job/job_port.h"
#include "proxy/lab/job/rewind.h"
#include "proxy/lab/job/verdict.h"
#include "proxy/lab/link/lab_upstream.h"

namespace adbproxy {
namespace {

using JobOutcome = Verdict::Outcome;

constexpr auto kIncrementalVariable = "ADB_INSTALL_DEFAULT_INCREMENTAL";

// One job, from the queue to the release. It is a proxy with a single holder, which is itself.
class Run {
 public:
  Run(const Parts& parts, Leases& leases, const JobSettings& options, Address address,
      const JobPort& port)
      : parts_(parts),
        leases_(leases),
        options_(options),
        address_(address.ip().is_wildcard() ? Address(Ip::loopback4(), address.port()) : address),
        port_(port) {}

  Task<int> perform() {
    start_job_fleet(fleet_);
    ask();
    JobOutcome outcome = co_await attempt();
    for (size_t retry = 1; retry <= options_.retries && may_retry(outcome); retry++) {
      bool goes_on = co_await start_over(outcome, retry);
      if (!goes_on) break;
      outcome = co_await attempt();
    }
    co_await lease_->release(outcome.report);
    command_.reset();  // until now, a further signal could not cut the release short
    say_lines(outcome.reason);
    co_return outcome.status;
  }

 private:
  void ask() { lease_ = std::make_unique<JobLease>(fleet_, leases_, options_, times_); }

  Task<JobOutcome> attempt() {
    Status leased = co_await lease_->take();
    if (!leased) co_return JobOutcome{kTryAgain, leased.error().text, {}};
    co_return co_await work();
  }

  // A job that got no device has had its whole --wait.
  bool may_retry(const JobOutcome& outcome) const {
    return !outcome.reason.empty() && !lease_->devices().empty() && !was_cancelled();
  }

  bool was_cancelled() const { return command_ && command_->was_cancelled(); }

  // False if the job is cancelled meanwhile, or cannot be repeated. It asks while it still has the
  // old lease, so that a lab gives it another device if one is free.
  Task<bool> start_over(JobOutcome& outcome, size_t retry) {
    if (command_) co_await command_->end(SIGTERM);
    if (was_cancelled()) co_return false;
    if (Status rewound = rewind_ ? rewind_->rewind() : Status{}; !rewound) {
      outcome.reason.insert(
          0, fmt::format("the command is not run again: {}\n", rewound.error().text));
      co_return false;
    }
    command_.reset();
    log::mute_warnings();
    log::say("{}", outcome.reason);
    log::say("running the command again, under a new lease (retry {} of {})", retry,
             options_.retries);
    times_.lost_place = times_.start = now_ms();
    std::unique_ptr<JobLease> old = std::move(lease_);
    ask();
    std::ignore = co_await lease_->await_answer();
    co_await old->release(outcome.report);
    lease_->allow(kServerTime);  // it may be waiting for that very device
    co_return true;
  }

  // Gives the command's variables, and takes those out of ours that it must not get.
  Variables prepare_environment() const {
    Variables variables = {{"ADB_SERVER_SOCKET", address_.spec()},
                           {"ANDROID_ADB_SERVER_PORT", std::to_string(address_.port())}};
    // A Gradle daemon keeps the first adb port that it saw, which is soon another job's.
    variables["GRADLE_OPTS"] = from_environment("GRADLE_OPTS");
    append_item(variables["GRADLE_OPTS"], " ", "-Dorg.gradle.daemon=false");
    // An incremental `adb install` returns before all is sent, and passes the cache by.
    if (from_environment(kIncrementalVariable).empty()) variables[kIncrementalVariable] = "0";
    variables[kJobsVariable] = from_environment(kJobsVariable);
    append_item(variables[kJobsVariable], ",", options_.ask.job);
    unsetenv("ANDROID_SERIAL");
    unsetenv("ANDROID_ADB_SERVER_ADDRESS");
    for (const DevicePtr& device : lease_->devices())
      append_item(variables[kLeaseVariable], " ", device->serial);
    if (lease_->devices().size() == 1) variables["ANDROID_SERIAL"] = variables[kLeaseVariable];
    return variables;
  }

  Task<JobOutcome> work() {
    Task<> reporting = report_absences(fleet_, options_, lease_->devices());
    Delivery delivery(fleet_, lease_->devices());
    Verdict& verdict = delivery.verdict();
    if (auto lost = lease_->loss()) co_return JobOutcome{kTryAgain, lost->text, {}};

    JobCommand& command = start_command();
    Task<int> running = command.wait();
    Task<> losing = lease_->watch();
    co_await FirstOf(Deadline::never, running, losing);
    if (!running.done()) {
      log::say("{}; ending the command", lease_->loss()->text);
      verdict.note_absence(lease_->devices().front()->serial, *lease_->loss(), steady_now());
      int signal = options_.command.empty() ? SIGHUP : SIGTERM;  // a shell ignores the second
      co_await command.end(signal);
      bool has_ended = co_await FirstOf(after(1s), running);
      co_return verdict.decide_after_ending(has_ended ? running.result() : -SIGKILL);
    }
    int status = running.result();
    co_await command.wait_for_clean_up();

    // `adb exec-in` exits once it has written, and the lease's end would cut what is on its way.
    co_await wait_for(delivery.finish(), "the device to take what the command sent");
    delivery.give_up();
    bool has_failed = status > 0 && !command.was_cancelled();
    co_await wait_for(delivery.encounters().conclude(has_failed),
                      "the lab to say whether it had a fault");
    JobOutcome outcome = verdict.decide(status, command.was_cancelled());
    end_leftover_streams();
    co_return outcome;
  }

  // Such as that of `adb logcat &`. Their end is no error, so its cause has no words.
  void end_leftover_streams() const {
    parts_.gate.evict(
        {[](const Client& /*client*/, std::string_view serial) { return !serial.empty(); }, {}});
    parts_.relays.sweep({});
  }

  JobCommand& start_command() {
    std::vector<std::string> words = options_.command;
    std::string shell(from_environment("SHELL"));
    if (words.empty()) {
      words = {shell.empty() ? "/bin/sh" : shell};
      options_.inform("this is the lease's shell; `exit` leaves it and ends the lease");
      if (port_.is_redirected() && geteuid() != 0)
        options_.inform("sudo and snaps do not work in it; for those, give `run` the flag -l 5037");
      options_.inform(lease_->term_text());
    }
    log::set_level(options_.log_level);
    if (options_.retries > 0 && !rewind_) rewind_.emplace();
    return command_.emplace(words, prepare_environment(), port_.number());
  }

  // A cancel ends the wait.
  Task<> wait_for(Task<> task, std::string_view what) {
    Task<> cancel = command_->wait_for_cancel();
    if (bool is_over = co_await FirstOf(after(2s), task, cancel); is_over) co_return;
    options_.inform(fmt::format("waiting for {}", what));
    co_await FirstOf(Deadline::never, task, cancel);
  }

  const Parts& parts_;
  Fleet& fleet_ = parts_.fleet;
  Leases& leases_;
  const JobSettings& options_;
  Address address_;  // of the private port
  const JobPort& port_;
  std::optional<Rewind> rewind_;
  JobLease::Times times_{now_ms(), now_ms(), {}};

  // Of the present attempt.
  std::unique_ptr<JobLease> lease_;
  std::optional<JobCommand> command_;
};

}  // namespace

Task<int> run_job(const Parts& parts, Leases& leases, const JobSettings& options, Address address,
                  Listener::OnAccept serve_adb) {
  JobPort port;
  if (Status opened = port.open(options.listen, serve_adb); !opened) {
    log::say("{}", opened.error().text);
    co_return 1;
  }
  Run run(parts, leases, options, address, port);
  co_return co_await run.perform();
}

}  // namespace adbproxy
