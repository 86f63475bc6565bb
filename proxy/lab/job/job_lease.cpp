#include "proxy/lab/job/job_lease.h"

#include <fmt/format.h>

#include <algorithm>
#include <csignal>
#include <utility>

#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/address.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/lab/common/amounts.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/holds.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/link/link_session.h"

namespace adbproxy {
namespace {

using State = LeaseStatus::State;

constexpr int kMostGrants = 5;
// Long enough for a lab or a tunnel to restart.
constexpr Duration kRestartTime = 10s;
// What an offer gets to become a grant although --wait is over: enough for a device that is well,
// and for a lab's look and its --check at their longest.
constexpr Duration kQuickCheckTime = 2s;
constexpr Duration kWholeCheckTime = 40s;
// A lab's list follows its grant within this time, unless the device has gone.
constexpr Duration kListTime = 5s;
constexpr Duration kNewsInterval = 10s;
// A job is warned this long before --max-lease, or at half time if that is later.
constexpr Duration kNoticeTime = 5min;
// A lab does not notice a shorter pause of ours.
constexpr Duration kLongPause = 20s;

}  // namespace

void start_job_fleet(Fleet& fleet) {
  log::mute_warnings();  // the news of the queue says all that there is to say of the labs
  fleet.holds.confine_everyone();
  // Linking at once saves round trips in the usual case, that a device is free.
  for (LabUpstream& lab : fleet.upstreams()) lab.expect_proxy();
  fleet.start();
}

JobLease::JobLease(Fleet& fleet, Leases& leases, const JobSettings& options, Times times)
    : fleet_(fleet), leases_(leases), options_(options), times_(times) {
  ask();
}

void JobLease::ask() {
  news_.reset();
  LeaseRequest request = options_.ask;
  request.token = random_token();
  request.since = static_cast<Millis>(times_.place);
  request.within = from_environment(kJobsVariable);
  request.keep = options_.keep.value_or(0ms).count();
  connection_ = leases_.connect([this](const std::string&, const LeaseStatus& news) {
    if (news_ && news_->state >= State::waiting) times_.lost_place = now_ms();
    news_ = news;
    told_.notify();
  });
  id_ = (*leases_.ask(connection_, {Ip::loopback4(), "", Holds::kOwnJob}, request))->id;
}

JobLease::~JobLease() { leases_.disconnect(connection_, Leases::Parting::closed); }

Task<> JobLease::release(JobReport report) {
  Lease* lease = leases_.find(id_);
  if (lease == nullptr) co_return;
  LabUpstream* lab = lease->state == Lease::State::held ? lease->source->upstream : nullptr;
  leases_.release(*lease, std::move(report));
  if (lab != nullptr) co_await leases_.flush(*lab, after(kRestartTime));
}

// The labs get their time to answer, however short the wait.
Task<Status> JobLease::await_answer() {
  for (Deadline deadline = after(3 * kServerTime); !news_;) {
    if (bool told = co_await told_.wait(deadline); !told)
      co_return error("no device: no answer from a lab");
  }
  co_return Status{};
}

Task<Status> JobLease::take() {
  for (int grants = 1;; grants++) {
    if (Status granted = co_await queue(); !granted) co_return granted;
    auto missing = co_await await_devices();
    if (!missing) co_return missing.error();
    if (missing->empty()) co_return Status{};
    if (grants == kMostGrants || passed(end_of_wait()))
      co_return error("no device: {} went away just after the grant", *missing);
    options_.inform(*missing + " went away just after the grant, so this job queues again");
    co_await release();
    leases_.disconnect(connection_, Leases::Parting::closed);
    times_.lost_place = now_ms();
    ask();
  }
}

Task<Status> JobLease::queue() {
  if (Status answered = co_await await_answer(); !answered) co_return answered;
  Deadline next_word = after(times_.lost_place ? 1s : 0s);  // it may wait for its own last lease
  std::string said;
  std::optional<Deadline> checked;  // by when an offer must have become a grant
  while (news_->state != State::held) {
    if (news_->state == State::offered) {
      if (!checked) checked = end_of_check();
      if (passed(*checked))
        co_return lack(
            fmt::format("the lab is still checking {}", fmt::join(news_->serials, ", ")));
      co_await told_.wait(*checked);
      continue;
    }
    Deadline deadline = end_of_patience();
    if (news_->state == State::ended || passed(deadline)) co_return lack(news_->text);
    stop_links_but(nullptr);
    if (passed(next_word) && said != news_->text) {
      said = news_->text;
      options_.inform("waiting at " + said);
      next_word = after(now_ms() - times_.start < 10'000 ? 1s : kNewsInterval);
    }
    Deadline wake = said == news_->text ? deadline : std::min(deadline, next_word);
    co_await told_.wait(wake);
  }
  co_return Status{};
}

Deadline JobLease::end_of_wait() const {
  if (!options_.wait) return Deadline::never;
  return std::max(least_wait_, Deadline{times_.start} + *options_.wait);
}

// `--wait 0` is about the queue, and would never get a device from a lab with a slow check.
Deadline JobLease::end_of_check() const {
  return std::max(end_of_wait(), after(options_.wait == 0s ? kWholeCheckTime : kQuickCheckTime));
}

// Without --wait: for ever while it has a place, and a while longer once it has lost that.
Deadline JobLease::end_of_patience() const {
  if (options_.wait || news_->state == State::waiting) return end_of_wait();
  bool is_down = news_->state == State::down;
  if (!times_.lost_place) return Deadline{times_.start + (is_down ? kRestartTime.count() : 0)};
  return Deadline{*times_.lost_place + (is_down ? kOutageTime : kReplugTime).count()};
}

Error JobLease::lack(std::string_view why) const {
  std::string wanted = options_.ask.wants_text();
  bool has_waited = options_.wait > 0s && news_->state != State::ended;
  return error("no device{}{}:\n{}", wanted.empty() ? "" : " for " + wanted,
               has_waited ? " in " + duration_text(now_ms() - times_.start) : "", why);
}

// A waiting job costs a lab only its lease connection.
void JobLease::stop_links_but(const LabUpstream* chosen) {
  for (LabUpstream& upstream : fleet_.upstreams()) {
    if (&upstream != chosen && !upstream.is_stopped()) upstream.stop();
  }
}

Task<Result<std::string>> JobLease::await_devices() {
  const Lease& lease = *leases_.find(id_);
  LabUpstream& lab = *lease.source->upstream;
  std::vector<DeviceKey> keys = lease.keys();
  stop_links_but(&lab);
  lab.start();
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
  if (auto lost = loss()) co_return *lost;
  if (lab.outage()) co_return *lab.outage();
  if (auto gone = std::ranges::find_if(keys, is_missing); gone != keys.end())
    co_return fleet_.serial_of(*gone);
  for (const DeviceKey& key : keys) {
    devices_.push_back(lab.devices().with_serial(key.second));
    announce(devices_.size() - 1);
  }
  co_return std::string();
}

// It names the device and the lease as the lab's own log does, where a job's names are unknown.
void JobLease::announce(size_t index) const {
  const Device& device = *devices_[index];
  const LabUpstream& lab = *upstream_of(device);
  const auto& origin = news_->origin;
  std::string facts;
  if (index < origin.serials.size() && origin.serials[index] != device.serial)
    append_item(facts, ", ", "serial " + origin.serials[index]);
  if (!origin.lab.empty() && origin.lab != lab.lab()) append_item(facts, ", ", "lab " + origin.lab);
  if (!origin.lease.empty()) append_item(facts, ", ", "lease " + origin.lease);
  options_.inform(printable(fmt::format("got {}{} from {}{}{}", device.serial,
                                        device.model.empty() ? "" : " (" + device.model + ')',
                                        lab.name(), facts.empty() ? "" : ": ", facts)));
  if (contains(device.origin.serial, "emulator-") && !contains(device.serial, "emulator"))
    options_.inform("`adb emu` will fail, since its lab's adbproxy has no --console-token FILE");
}

// After Ctrl-Z or a laptop's sleep our connections are dead, which is no fault of the lab's. The
// calendar shows both, and the signal comes before any I/O.
Task<> JobLease::watch() {
  std::signal(SIGCONT, [](int) { log::mute_warnings(); });
  Millis notice = std::min(kNoticeTime.count(), time_left() / 2);
  bool is_warned = false;
  for (Deadline excused{}; news_->state != State::ended;) {
    if (time_left() <= notice && !std::exchange(is_warned, true)) say_lines(term_text());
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

std::optional<Error> JobLease::loss() const {
  if (news_->state != State::ended) return std::nullopt;
  return error("the lease has ended: {}", news_->text).as(Error::Kind::lease_lost);
}

std::string JobLease::term_text() const {
  if (news_->ends == kNever) return {};
  return "the lab's --max-lease ends this lease in " + duration_text(time_left());
}

}  // namespace adbproxy
