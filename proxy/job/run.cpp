#include "proxy/job/run.h"

#include <fmt/format.h>

#include <algorithm>
#include <csignal>
#include <cstdint>
#include <string_view>
#include <utility>

#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/fleet/fleet.h"
#include "proxy/fleet/holds.h"
#include "proxy/job/command.h"
#include "proxy/job/delivery.h"
#include "proxy/job/usual_port.h"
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
constexpr Duration kRestartTime = 10s;
// What an offer gets to become a grant although --wait is over: enough for a device that is well,
// and for a lab's look and its --check at their longest.
constexpr Duration kQuickCheckTime = 2s;
constexpr Duration kWholeCheckTime = 40s;
// A lab's list follows its grant within this time, unless the device has gone.
constexpr Duration kListTime = 5s;
constexpr int kMaxGrants = 5;
constexpr Duration kNewsInterval = 10s;
// A command that is quicker may well have needed no device, such as `true`.
constexpr Duration kUnusedTime = 2s;
// A job is warned this long before --max-lease, or at half time if that is later.
constexpr Duration kNoticeTime = 5min;
// A lab does not notice a shorter pause of ours.
constexpr Duration kLongPause = 20s;
// By this a `run` inside the job tells its lab whose devices it must not wait for.
constexpr auto kJobsVariable = "ADBPROXY_JOBS";
constexpr auto kIncrementalVariable = "ADB_INSTALL_DEFAULT_INCREMENTAL";

void say(std::string_view text) {
  for (std::string_view line : split(text, '\n')) log::say("{}", line);
}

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
    log::mute_warnings();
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
    auto leased = co_await take_lease();
    if (leased) {
      status = co_await work();
    } else {
      say(leased.error().text);
    }
    co_await release();
    command_.reset();  // until now, a further signal could not cut the release short
    co_return status;
  }

  // A device that goes between the grant and the command costs the job neither its place nor its
  // wait.
  Task<Status> take_lease() {
    log::mute_warnings();  // the news of the queue says all that there is to say of the labs
    start_ = now_ms();
    lost_place_at_.reset();
    for (int grants = 1;; grants++) {
      ask();
      if (Status granted = co_await queue(); !granted) co_return granted;
      auto missing = co_await await_devices();
      if (!missing) co_return missing.error();
      if (missing->empty()) co_return Status{};
      if (grants == kMaxGrants || passed(end_of_wait()))
        co_return error("no device: {} went away just after the grant", *missing);
      inform(*missing + " went away just after the grant, so this job queues again");
      co_await release();
      lost_place_at_ = now_ms();
    }
  }

  void ask() {
    LeaseRequest request = options_.ask;
    request.token = random_token();
    request.since = static_cast<Millis>(start_);
    request.within = from_environment(kJobsVariable);
    request.keep = options_.keep.value_or(0ms).count();
    news_.reset();
    connection_ = leases_.connect([this](const std::string&, const LeaseStatus& news) {
      if (news_ && news_->state >= State::waiting) lost_place_at_ = now_ms();
      news_ = news;
      told_.notify();
    });
    id_ = (*leases_.ask(connection_, {Ip::loopback4(), "", Holds::kOwnJob}, request))->id;
  }

  Task<> release() {
    watching_.clear();
    if (Lease* lease = leases_.find(id_)) {
      Upstream* lab = lease->state == Lease::State::held ? lease->source->upstream : nullptr;
      leases_.end(*lease, "released");
      if (lab != nullptr) co_await leases_.flush(*lab, after(kRestartTime));
    }
    leases_.disconnect(connection_, Leases::Parting::closed);
  }

  Task<Status> queue() {
    // The labs get their time to answer, however short the wait.
    for (Deadline deadline = after(3 * kServerTime); !news_;) {
      if (bool told = co_await told_.wait(deadline); !told)
        co_return error("no device: no answer from a lab");
    }
    Deadline next_word{};
    std::string said;
    std::optional<Deadline> checked;  // by when an offer must have become a grant
    while (news_->state != State::held) {
      if (news_->state == State::offered) {
        if (!checked) checked = end_of_check();
        if (passed(*checked)) co_return lack("the lab is still checking " + offered_text());
        co_await told_.wait(*checked);
        continue;
      }
      Deadline deadline = end_of_patience();
      if (news_->state == State::ended || passed(deadline)) co_return lack(news_->text);
      stop_links_but(nullptr);
      if (passed(next_word) && said != news_->text) {
        said = news_->text;
        inform("waiting at " + said);
        next_word = after(now_ms() - start_ < 10'000 ? 1s : kNewsInterval);
      }
      Deadline wake = said == news_->text ? deadline : std::min(deadline, next_word);
      co_await told_.wait(wake);
    }
    co_return Status{};
  }

  Deadline end_of_wait() const {
    return options_.wait ? Deadline{start_ + options_.wait->count()} : Deadline::never;
  }

  // `--wait 0` is about the queue, and would never get a device from a lab with a slow check.
  Deadline end_of_check() const {
    return std::max(end_of_wait(), after(options_.wait == 0s ? kWholeCheckTime : kQuickCheckTime));
  }

  // Without --wait: for ever while it has a place, and a while longer once it has lost that.
  Deadline end_of_patience() const {
    if (options_.wait || news_->state == State::waiting) return end_of_wait();
    bool is_down = news_->state == State::down;
    if (!lost_place_at_) return Deadline{start_ + (is_down ? kRestartTime.count() : 0)};
    return Deadline{*lost_place_at_ + (is_down ? kOutageTime : kReplugTime).count()};
  }

  std::string offered_text() const { return fmt::format("{}", fmt::join(news_->serials, ", ")); }

  Error lack(std::string_view why) const {
    std::string wanted = options_.ask.wants_text();
    bool has_waited = options_.wait > 0s && news_->state != State::ended;
    return error("no device{}{}:\n{}", wanted.empty() ? "" : " for " + wanted,
                 has_waited ? " in " + duration_text(now_ms() - start_) : "", why);
  }

  // A waiting job costs a lab only its lease connection.
  void stop_links_but(const Upstream* chosen) {
    for (Upstream& upstream : fleet_.upstreams()) {
      if (&upstream != chosen && !upstream.is_stopped()) upstream.stop();
    }
  }

  // Links to the lab that has granted. Gives the name of a device that it does not list, if any.
  Task<Result<std::string>> await_devices() {
    const Lease& lease = *leases_.find(id_);
    Upstream& lab = *lease.source->upstream;
    std::vector<DeviceKey> keys = lease.keys();
    bool is_kept = lease.answers.at(lease.source).keeps;
    stop_links_but(&lab);
    lab.start(Upstream::Expect::proxy);
    auto is_missing = [&](const DeviceKey& key) {
      DevicePtr device = lab.devices().with_serial(key.second);
      return !device || !device->online();
    };
    Deadline linked = after(kOutageTime);
    for (Deadline listed = Deadline::never; news_->state == State::held;) {
      listed = lab.outage() ? Deadline::never : std::min(listed, after(kListTime));
      if (!lab.outage() && std::ranges::none_of(keys, is_missing)) break;
      if (passed(std::min(linked, listed))) break;
      co_await fleet_.changed.wait(std::min(linked, listed));
    }
    if (news_->state == State::ended) co_return error("the lease has ended: {}", news_->text);
    if (lab.outage()) co_return *lab.outage();
    if (auto gone = std::ranges::find_if(keys, is_missing); gone != keys.end())
      co_return fleet_.serial_of(*gone);
    serials_.clear();
    watching_.add(watch_lab(lab, keys));
    for (const DeviceKey& key : keys) {
      const std::string& model = lab.devices().with_serial(key.second)->model;
      serials_.push_back(fleet_.serial_of(key));
      inform(fmt::format("got {}{} from {}", serials_.back(),
                         model.empty() ? "" : " (" + model + ')', lab.name()));
      watching_.add(watch_device(lab, key));
    }
    if (options_.keep > 0s && !is_kept)
      say("this lab's adbproxy is too old for --keep, and waits only a minute for a silent job");
    co_return std::string();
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
    for (const std::string& serial : serials_) append_item(variables[kLeaseVariable], " ", serial);
    if (serials_.size() == 1) variables["ANDROID_SERIAL"] = serials_.front();
    return variables;
  }

  Task<int> work() {
    Status opened = co_await usual_port_.open();
    if (!opened) inform(opened.error().text);
    if (news_->state == State::ended) {
      say("the lease has ended: " + news_->text);
      co_return kTryAgain;
    }
    std::vector<std::string> words = options_.command;
    std::string shell(from_environment("SHELL"));
    if (words.empty()) words = {shell.empty() ? "/bin/sh" : shell};
    log::set_level(options_.log_level);
    if (options_.command.empty())
      inform("this is the lease's shell; `exit` leaves it and ends the lease");
    if (options_.command.empty() && news_->ends != kNever) inform(term_text());

    Deadline needs_device = after(kUnusedTime);
    JobCommand& command = command_.emplace(words, prepare_environment());
    Task<int> running = command.wait();
    Task<> losing = watch_lease();
    co_await FirstOf(Deadline::never, running, losing);
    if (running.done()) {
      co_await command.wait_for_clean_up();
      if (!usual_port_.is_open() && core_.gate.admitted() == 0 && passed(needs_device))
        say("nothing connected to this job's adb port, so the command did not use its device. "
            "It may have used another, on port 5037; see `man adbproxy-ci`");
      co_return co_await deliver(running.result());
    }
    say("the lease has ended, and so does the command: " + news_->text);
    int signal = options_.command.empty() ? SIGHUP : SIGTERM;  // a shell ignores the second
    co_await command.end(signal);
    co_return kTryAgain;
  }

  // `adb exec-in` exits once it has written, and the lease's end would cut what is on its way.
  Task<int> deliver(int status) {
    Task<bool> delivery = delivery_.finish();
    Task<> cancel = command_->wait_for_cancel();
    if (bool is_over = co_await FirstOf(after(2s), delivery, cancel); !is_over) {
      inform("waiting for the device to take what the command sent");
      co_await FirstOf(Deadline::never, delivery, cancel);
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
      log::say("this job was suspended for {}{}", duration_text(wall_ms() - before),
               options_.keep ? "" : "; without --keep, a lab waits only a minute for a silent job");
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

  // `adb wait-for-device` would hang in silence.
  Task<> watch_device(const Upstream& lab, DeviceKey key) {
    auto is_gone = [&] {
      DevicePtr device = lab.devices().with_serial(key.second);
      return !lab.outage() && (!device || device->state == "offline");
    };
    for (;;) {
      while (!is_gone()) co_await fleet_.changed.wait();
      Millis since = leases_.now();
      for (Deadline deadline = after(kReplugTime); is_gone() && !passed(deadline);)
        co_await fleet_.changed.wait(deadline);
      if (!is_gone()) continue;
      say(fmt::format("{} has been gone for {}; it stays leased, in case it comes back",
                      fleet_.serial_of(key), duration_text(kReplugTime.count())));
      while (is_gone() || lab.outage()) co_await fleet_.changed.wait();
      say(fmt::format("{} is back after {}", fleet_.serial_of(key),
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
  Address address_;  // of the private port
  UsualPort usual_port_;
  Delivery delivery_{core_};

  // Of the present attempt.
  uint64_t start_ = 0;
  uint64_t connection_ = 0;  // to our own LeaseMachine
  std::string id_;           // of the lease there
  std::optional<LeaseStatus> news_;
  std::optional<uint64_t> lost_place_at_;  // when it last had a place or an offer
  Event told_;
  std::vector<std::string> serials_;
  std::optional<JobCommand> command_;
  TaskSet watching_;
};

}  // namespace

Task<int> run_job(const Core& core, Leases& leases, const JobSettings& options, Address address,
                  Listener::OnAccept serve_adb) {
  Run run(core, leases, options, address, std::move(serve_adb));
  co_return co_await run.perform();
}

}  // namespace adbproxy
