#include "proxy/job/run.h"

#include <algorithm>
#include <csignal>
#include <cstdint>
#include <string_view>
#include <utility>

#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/fleet/fleet.h"
#include "proxy/job/command.h"
#include "proxy/job/delivery.h"
#include "proxy/lease/machine.h"
#include "proxy/loop/child.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/system.h"
#include "proxy/upstream/connection.h"
#include "proxy/upstream/devices.h"
#include "proxy/upstream/upstream.h"

namespace adbproxy {
namespace {

using State = LeaseStatus::State;

constexpr int kTryAgain = 75;  // EX_TEMPFAIL
// A job that is in the queue stays there through a replug or a reboot.
constexpr Duration kReplugTime = 30s;
// Long enough for a lab or a tunnel to restart.
constexpr Duration kReleaseTime = 10s;
constexpr Duration kNewsInterval = 10s;
// A command that is quicker may well have needed no device, such as `true`.
constexpr Duration kUnusedTime = 2s;
// A job is warned this long before --max-lease, or at half time if that is later.
constexpr Duration kNoticeTime = 5min;
// A lab does not notice a shorter pause of ours.
constexpr Duration kLongPause = 20s;
// By this a `run` inside the job tells its lab whose devices it must not wait for.
constexpr auto kJobsVariable = "ADBPROXY_JOBS";

void say(std::string_view text) {
  for (std::string_view line : split(text, '\n')) log::say("{}", line);
}

// One job, from the queue to the release. It is a proxy with a single holder, which is itself.
class Run {
 public:
  Run(const Core& core, Leases& leases, const JobSettings& options)
      : core_(core), leases_(leases), options_(options) {}

  Task<int> perform(Address address) {
    log::mute_warnings();  // the news of the queue says all that there is to say of the labs
    // Linking at once saves round trips in the usual case, that a device is free.
    fleet_.start(Upstream::Expect::proxy);
    uint64_t connection = leases_.connect([this](const std::string&, const LeaseStatus& news) {
      if (news_ && news_->state >= State::waiting) lost_place_at_ = now_ms();
      news_ = news;
      told_.notify();
    });
    LeaseRequest request = options_.ask;
    request.since = leases_.now();
    request.within = from_environment(kJobsVariable);
    std::string id = (*leases_.ask(connection, {Ip::loopback4()}, request))->id;
    int status = kTryAgain;
    auto granted = co_await queue();
    if (granted) granted = co_await await_devices(id);
    if (granted) {
      status = co_await work(address);
    } else {
      say(granted.error().text);
    }
    watching_ = {};
    if (Lease* lease = leases_.find(id)) {
      Upstream* lab = lease->state == Lease::State::held ? lease->source->upstream : nullptr;
      leases_.end(*lease, "released");
      if (lab != nullptr) co_await leases_.flush(*lab, after(kReleaseTime));
    }
    co_return status;
  }

 private:
  Task<Status> queue() {
    // The labs get their time to answer, however short the wait.
    for (Deadline deadline = after(3 * kServerTime); !news_;) {
      if (bool told = co_await told_.wait(deadline); !told)
        co_return error("no device: no answer from a lab");
    }
    Deadline next_word{};
    std::string said;
    while (news_->state != State::held) {
      if (news_->state == State::offered) {
        co_await told_.wait();  // the lab's checks have deadlines, and so has its silence
        continue;
      }
      Deadline deadline = end_of_patience();
      if (news_->state == State::ended || passed(deadline)) co_return lack();
      stop_links_but(nullptr);
      if (passed(next_word) && std::exchange(said, news_->text) != news_->text) {
        inform("waiting at " + said);
        next_word = after(now_ms() - start_ < 10'000 ? 1s : kNewsInterval);
      }
      Deadline wake = said == news_->text ? deadline : std::min(deadline, next_word);
      co_await told_.wait(wake);
    }
    co_return Status{};
  }

  // Without --wait: for ever while it has a place, and a while longer once it has lost that.
  Deadline end_of_patience() {
    if (options_.wait) return Deadline{start_ + options_.wait->count()};
    if (news_->state == State::waiting) return Deadline::never;
    if (!lost_place_at_) return after(0ms);
    Duration grace = news_->state == State::down ? kOutageTime : kReplugTime;
    return Deadline{*lost_place_at_ + grace.count()};
  }

  Error lack() const {
    std::string wanted = options_.ask.wants_text();
    bool has_waited = options_.wait > 0s && news_->state != State::ended;
    return error("no device{}{}:\n{}", wanted.empty() ? "" : " for " + wanted,
                 has_waited ? " in " + duration_text(now_ms() - start_) : "", news_->text);
  }

  // A waiting job costs a lab only its lease connection.
  void stop_links_but(const Upstream* chosen) {
    for (Upstream& upstream : fleet_.upstreams()) {
      if (&upstream != chosen && !upstream.is_stopped()) upstream.stop();
    }
  }

  Task<Status> await_devices(std::string id) {
    Upstream& lab = *leases_.find(id)->source->upstream;
    std::vector<DeviceKey> keys = leases_.find(id)->keys();
    stop_links_but(&lab);
    lab.start(Upstream::Expect::proxy);
    auto is_listed = [&](const DeviceKey& key) {
      return lab.devices().with_serial(key.second) != nullptr;
    };
    for (Deadline deadline = after(kOutageTime);
         (lab.outage() || !std::ranges::all_of(keys, is_listed)) && !passed(deadline) &&
         news_->state == State::held;) {
      co_await fleet_.changed.wait(deadline);
    }
    watching_ = watch_lab(lab, keys);
    if (news_->state == State::ended) co_return error("the lease has ended: {}", news_->text);
    if (lab.outage()) co_return *lab.outage();
    for (const DeviceKey& key : keys) {
      DevicePtr device = lab.devices().with_serial(key.second);
      serials_.push_back(fleet_.serial_of(key));
      inform(fmt::format("got {}{} from {}", serials_.back(),
                         device && !device->model.empty() ? " (" + device->model + ')' : "",
                         lab.name()));
    }
    co_return Status{};
  }

  Task<int> work(Address address) {
    if (address.ip().is_wildcard()) address = Address(Ip::loopback4(), address.port());
    Variables variables = {{"ADB_SERVER_SOCKET", address.spec()},
                           {"ANDROID_ADB_SERVER_PORT", std::to_string(address.port())}};
    // A Gradle daemon keeps the first adb port that it saw, which is soon another job's.
    variables["GRADLE_OPTS"] = from_environment("GRADLE_OPTS");
    append_item(variables["GRADLE_OPTS"], " ", "-Dorg.gradle.daemon=false");
    variables[kJobsVariable] = from_environment(kJobsVariable);
    append_item(variables[kJobsVariable], ",", options_.ask.job);
    unsetenv("ANDROID_SERIAL");
    unsetenv("ANDROID_ADB_SERVER_ADDRESS");
    for (const std::string& serial : serials_) append_item(variables[kLeaseVariable], " ", serial);
    if (serials_.size() == 1) variables["ANDROID_SERIAL"] = serials_.front();
    std::vector<std::string> command = options_.command;
    std::string shell(from_environment("SHELL"));
    if (command.empty()) command = {shell.empty() ? "/bin/sh" : shell};
    log::set_level(options_.log_level);
    if (options_.command.empty())
      inform("this is the lease's shell; `exit` leaves it and ends the lease");
    if (options_.command.empty() && news_->ends != kNever) inform(term_text());

    Deadline needs_device = after(kUnusedTime);
    JobCommand job(command, variables);
    Task<int> running = job.wait();
    Task<> losing = watch_lease();
    co_await FirstOf(Deadline::never, running, losing);
    if (running.done()) {
      co_await job.wait_for_clean_up();
      if (core_.gate.admitted() == 0 && passed(needs_device))
        say("nothing connected to this job's adb port, so the command did not use its device. "
            "Appium, Maestro and Marathon ignore the port's variables, and may have used another: "
            "their recipes are in `man adbproxy-ci`");
      co_return co_await deliver(running.result());
    }
    say("the lease has ended, and so does the command: " + news_->text);
    int signal = options_.command.empty() ? SIGHUP : SIGTERM;  // a shell ignores the second
    co_await job.end(signal);
    co_return kTryAgain;
  }

  // `adb exec-in` exits once it has written, and the lease's end would cut what is on its way.
  Task<int> deliver(int status) {
    Task<bool> delivery = delivery_.finish();
    for (Duration waited{}; !delivery.done() && !JobCommand::is_cancelled(); waited += 100ms) {
      if (waited == 2s) inform("waiting for the device to take what the command sent");
      co_await FirstOf(after(100ms), delivery);
    }
    if (delivery.done() && delivery.result()) co_return status;
    say("what the command sent may not have reached the device, or an `adb exec-out` was cut");
    co_return status == 0 ? kTryAgain : status;
  }

  // Returns when the lease has ended. After Ctrl-Z or a laptop's sleep our connections are dead,
  // which is no fault of the lab's. The calendar shows both, and the signal comes before any I/O.
  Task<> watch_lease() {
    std::signal(SIGCONT, [](int) { log::mute_warnings(); });
    Millis notice = std::min(kNoticeTime.count(), time_left() / 2);
    bool is_warned = false;
    for (Deadline excused{}; news_->state != State::ended;) {
      if (time_left() <= notice && !std::exchange(is_warned, true)) say(term_text());
      if (passed(excused)) log::set_level(options_.log_level);
      int64_t before = wall_ms();
      co_await told_.wait(after(1s));
      if (Duration(wall_ms() - before) < kLongPause) continue;
      log::say("this job was suspended for {}; a lab waits only a minute for a silent job",
               duration_text(wall_ms() - before));
      log::mute_warnings();
      excused = after(kNewsInterval);
    }
  }

  Millis time_left() const { return news_->ends - leases_.now(); }
  std::string term_text() const {
    return "the lab's --max-lease ends this lease in " + duration_text(time_left());
  }

  // Behind a hub the lab can be away while our link stands, which parks its devices.
  Task<> watch_lab(const Upstream& lab, std::vector<DeviceKey> keys) {
    auto is_parked = [&](const DeviceKey& key) {
      DevicePtr device = lab.devices().with_serial(key.second);
      return device && !device->here();
    };
    auto is_away = [&] { return lab.outage() || std::ranges::any_of(keys, is_parked); };
    for (;;) {
      while (!is_away() || !log::enabled(log::Level::warn)) co_await fleet_.changed.wait();
      Millis since = leases_.now();
      inform(fmt::format("the lab {} is away, and adb commands wait for it{}", lab.lab(),
                         lab.outage() ? ": " + lab.outage()->text : ""));
      while (is_away()) co_await fleet_.changed.wait();
      inform(fmt::format("the lab {} is back after {}", lab.lab(),
                         duration_text(leases_.now() - since)));
    }
  }

  void inform(std::string_view text) const {
    if (!options_.quiet) say(text);
  }

  const Core& core_;
  Fleet& fleet_ = core_.fleet;
  Leases& leases_;
  const JobSettings& options_;
  Delivery delivery_{core_};
  uint64_t start_ = now_ms();
  std::optional<LeaseStatus> news_;
  std::optional<uint64_t> lost_place_at_;  // when it last had a place or an offer
  Event told_;
  std::vector<std::string> serials_;
  Task<> watching_;
};

}  // namespace

Task<int> run_job(const Core& core, Leases& leases, const JobSettings& options, Address address,
                  [[maybe_unused]] Listener::OnAccept serve_adb) {
  Run run(core, leases, options);
  co_return co_await run.perform(address);
}

}  // namespace adbproxy
