#include "proxy/lab/job/run.h"

#include <fmt/format.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <functional>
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
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/device_watch.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/job/absences.h"
#include "proxy/lab/job/command.h"
#include "proxy/lab/job/delivery.h"
#include "proxy/lab/job/job_lease.h"
#include "proxy/lab/job/job_port.h"
#include "proxy/lab/job/verdict.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/link_session.h"

namespace adbproxy {
namespace {

using JobOutcome = Verdict::Outcome;

constexpr int kMaxGrants = 5;
// A link or a server that is away has given its own cause by then.
constexpr Duration kLastLookTime = kOutageTime + 15s;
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
    log::mute_warnings();  // the news of the queue says all that there is to say of the labs
    fleet_.holds.confine_everyone();
    // Linking at once saves round trips in the usual case, that a device is free.
    for (LabUpstream& lab : fleet_.upstreams()) lab.expect_proxy();
    fleet_.start();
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
    Status leased = co_await take_lease();
    if (!leased) co_return JobOutcome{kTryAgain, leased.error().text, {}};
    co_return co_await work();
  }

  // A job that got no device has had its whole --wait.
  bool may_retry(const JobOutcome& outcome) const {
    return !outcome.reason.empty() && !lease_->devices().empty() && !was_cancelled();
  }

  bool was_cancelled() const { return command_ && command_->was_cancelled(); }

  void rewind_input() const {
    if (input_start_ >= 0) {
      lseek(STDIN_FILENO, input_start_, SEEK_SET);
    } else if (isatty(STDIN_FILENO) == 0) {
      log::say(
          "standard input is a pipe, so what the command has read from it does not come again");
    }
  }

  // False if the job is cancelled meanwhile. It asks while it still has the old lease, so that a
  // lab gives it another device if one is free.
  Task<bool> start_over(const JobOutcome& outcome, size_t retry) {
    if (command_) co_await command_->end(SIGTERM);
    if (was_cancelled()) co_return false;
    command_.reset();
    log::mute_warnings();
    log::say("{}", outcome.reason);
    log::say("running the command again, under a new lease (retry {} of {})", retry,
             options_.retries);
    rewind_input();
    times_.lost_place = times_.start = now_ms();
    std::unique_ptr<JobLease> old = std::move(lease_);
    ask();
    std::ignore = co_await lease_->await_answer();
    co_await old->release(outcome.report);
    lease_->allow(kServerTime);  // it may be waiting for that very device
    co_return true;
  }

  // A device that goes between the grant and the command costs the job neither its place nor its
  // wait.
  Task<Status> take_lease() {
    for (int grants = 1;; grants++) {
      if (Status granted = co_await lease_->queue(); !granted) co_return granted;
      auto missing = co_await lease_->await_devices();
      if (!missing) co_return missing.error();
      if (missing->empty()) co_return Status{};
      if (grants == kMaxGrants || passed(lease_->end_of_wait()))
        co_return error("no device: {} went away just after the grant", *missing);
      options_.inform(*missing + " went away just after the grant, so this job queues again");
      co_await lease_->release();
      times_.lost_place = now_ms();
      ask();
    }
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
    Delivery delivery(parts_);
    Verdict& verdict = delivery.verdict();
    TaskSet watching;
    is_concluding_ = false;
    for (const DevicePtr& device : lease_->devices()) watching.add(watch(device, verdict));
    if (auto lost = lease_->loss()) co_return JobOutcome{kTryAgain, lost->text, {}};

    JobCommand& command = start_command();
    Task<int> running = command.wait();
    Task<> losing = lease_->watch();
    co_await FirstOf(Deadline::never, running, losing);
    if (!running.done()) {
      log::say("{}; ending the command", lease_->loss()->text);
      verdict.note_fault(first_serial(), *lease_->loss());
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
    // The command can notice a fault before we do.
    if (verdict.needs_last_look(status))
      co_await wait_for(take_last_look(watching, verdict), "the lab to say whether it had a fault");
    co_return verdict.decide(status, command.was_cancelled());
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
    return command_.emplace(words, prepare_environment(), port_.number());
  }

  // It goes on after a fault, since a later restart of the job's own must still be known as that.
  Task<> watch(DevicePtr device, Verdict& verdict) {
    std::string serial = device->serial;
    DeviceKey key = key_of(*device);
    std::function on_leave = [&] { verdict.note_leave(serial, leases_.now()); };
    for (Client job; !is_concluding_;) {
      if (device && !device->gone() && device->online()) {
        Status seen = co_await watch_device(fleet_, job, device, on_leave, conclusion());
        if (!seen) verdict.note_fault(serial, seen.error());
      }
      Task<bool> change = until(fleet_.changed);
      Task<bool> end = conclusion();
      co_await FirstOf(after(1s), change, end);
      device = key.first->devices().with_serial(key.second);
    }
  }

  Task<bool> conclusion() {
    if (!is_concluding_) co_await concluding_.wait();
    co_return true;
  }

  Task<> take_last_look(TaskSet& watching, Verdict& verdict) {
    is_concluding_ = true;
    concluding_.notify();
    Task<> looking = watching.wait_until_idle();
    if (bool is_done = co_await FirstOf(after(kLastLookTime), looking); !is_done)
      verdict.note_fault(first_serial(), error("the lab does not answer"));
  }

  // A cancel ends the wait.
  Task<> wait_for(Task<> task, std::string_view what) {
    Task<> cancel = command_->wait_for_cancel();
    if (bool is_over = co_await FirstOf(after(2s), task, cancel); is_over) co_return;
    options_.inform(fmt::format("waiting for {}", what));
    co_await FirstOf(Deadline::never, task, cancel);
  }

  const std::string& first_serial() const { return lease_->devices().front()->serial; }

  const Parts& parts_;
  Fleet& fleet_ = parts_.fleet;
  Leases& leases_;
  const JobSettings& options_;
  Address address_;  // of the private port
  const JobPort& port_;
  off_t input_start_ = lseek(STDIN_FILENO, 0, SEEK_CUR);
  JobLease::Times times_{now_ms(), now_ms(), {}};

  // Of the present attempt.
  std::unique_ptr<JobLease> lease_;
  std::optional<JobCommand> command_;
  bool is_concluding_ = false;  // the watches are to take their last look
  Event concluding_;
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
