#include "proxy/job/run.h"

#include <csignal>
#include <cstdlib>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/fleet/fleet.h"
#include "proxy/job/absences.h"
#include "proxy/job/command.h"
#include "proxy/job/delivery.h"
#include "proxy/job/job_lease.h"
#include "proxy/job/usual_port.h"
#include "proxy/loop/child.h"
#include "proxy/loop/log.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/system.h"
#include "proxy/upstream/devices.h"
#include "proxy/upstream/upstream.h"

namespace adbproxy {
namespace {

constexpr int kTryAgain = 75;  // EX_TEMPFAIL
constexpr int kMaxGrants = 5;
// A command that is quicker may well have needed no device, such as `true`.
constexpr Duration kUnusedTime = 2s;
constexpr auto kIncrementalVariable = "ADB_INSTALL_DEFAULT_INCREMENTAL";

// One job, from the queue to the release. It is a proxy with a single holder, which is itself.
class Run {
 public:
  Run(const Core& core, Leases& leases, const JobSettings& options, Address address,
      Listener::OnAccept serve_adb)
      : core_(core),
        leases_(leases),
        options_(options),
        address_(address.ip().is_wildcard() ? Address(Ip::loopback4(), address.port()) : address),
        usual_port_(std::move(serve_adb)) {}

  Task<int> perform() {
    log::mute_warnings();  // the news of the queue says all that there is to say of the labs
    fleet_.holds.confine_everyone();
    // Linking at once saves round trips in the usual case, that a device is free.
    fleet_.start(Upstream::Expect::proxy);
    int status = co_await attempt();
    co_await usual_port_.close();
    co_return status;
  }

 private:
  // A lease, the command and the release.
  Task<int> attempt() {
    int status = kTryAgain;
    ask();
    auto leased = co_await take_lease();
    if (leased) {
      status = co_await work();
    } else {
      say_lines(leased.error().text);
    }
    co_await lease_->release();
    command_.reset();  // until now, a further signal could not cut the release short
    co_return status;
  }

  void ask() { lease_ = std::make_unique<JobLease>(fleet_, leases_, options_, times_); }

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

  Task<int> work() {
    Task<> reporting = report_absences(fleet_, options_, lease_->devices());
    Status opened = co_await usual_port_.open();
    if (!opened) options_.inform(opened.error().text);
    if (auto lost = lease_->loss()) {
      say_lines(lost->text);
      co_return kTryAgain;
    }
    std::vector<std::string> words = options_.command;
    std::string shell(from_environment("SHELL"));
    if (words.empty()) words = {shell.empty() ? "/bin/sh" : shell};
    log::set_level(options_.log_level);
    if (options_.command.empty()) {
      options_.inform("this is the lease's shell; `exit` leaves it and ends the lease");
      options_.inform(lease_->term_text());
    }

    Deadline needs_device = after(kUnusedTime);
    JobCommand& command = command_.emplace(words, prepare_environment());
    Task<int> running = command.wait();
    Task<> losing = lease_->watch();
    co_await FirstOf(Deadline::never, running, losing);
    if (running.done()) {
      co_await command.wait_for_clean_up();
      if (!usual_port_.is_open() && core_.gate.admitted() == 0 && passed(needs_device))
        say_lines(
            "nothing connected to this job's adb port, so the command did not use its device. "
            "It may have used another, on port 5037; see `man adbproxy-ci`");
      co_return co_await deliver(running.result());
    }
    say_lines(lease_->loss()->text + "; ending the command");
    int signal = options_.command.empty() ? SIGHUP : SIGTERM;  // a shell ignores the second
    co_await command.end(signal);
    co_return kTryAgain;
  }

  // `adb exec-in` exits once it has written, and the lease's end would cut what is on its way.
  Task<int> deliver(int status) {
    Task<bool> delivery = delivery_.finish();
    Task<> cancel = command_->wait_for_cancel();
    if (bool is_over = co_await FirstOf(after(2s), delivery, cancel); !is_over) {
      options_.inform("waiting for the device to take what the command sent");
      co_await FirstOf(Deadline::never, delivery, cancel);
    }
    if (delivery.done() && delivery.result()) co_return status;
    say_lines(
        "what the command sent may not have reached the device, or an `adb exec-out` was cut");
    co_return status == 0 ? kTryAgain : status;
  }

  const Core& core_;
  Fleet& fleet_ = core_.fleet;
  Leases& leases_;
  const JobSettings& options_;
  Address address_;  // of the private port
  UsualPort usual_port_;
  Delivery delivery_{core_};
  JobLease::Times times_{now_ms(), now_ms(), {}};

  // Of the present attempt.
  std::unique_ptr<JobLease> lease_;
  std::optional<JobCommand> command_;
};

}  // namespace

Task<int> run_job(const Core& core, Leases& leases, const JobSettings& options, Address address,
                  Listener::OnAccept serve_adb) {
  Run run(core, leases, options, address, std::move(serve_adb));
  co_return co_await run.perform();
}

}  // namespace adbproxy
