#include <algorithm>
#include <cstdint>
#include <list>
#include <memory>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "proxy/core/net/address.h"
#include "proxy/core/net/host.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/labels.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/remote_lab.h"
#include "tests/unit/lease_world.h"

namespace adbproxy::simulation {
namespace {

constexpr Millis kStep = 1000;
constexpr Millis kStormTime = 40'000;
constexpr Millis kCalmTime = 2'000'000;  // only a failing run gets to its end

// `adbproxy run`. It uses its devices at each step, if every hop on the way lets it.
struct Job {
  enum class State { waiting, working, releasing, done, lost, killed };

  Job(World& world, int number, std::vector<Host*> labs, LeaseRequest request)
      : host{world, fmt::format("job {}", number), std::move(labs), {}, RemoteLab::Role::job},
        work_left(1 + world.below(6)) {
    Process& process = *(host.process = std::make_shared<Process>(host));
    request.token = fmt::format("{:032x}", number);
    request.name = host.name;
    request.since = world.now;
    uint64_t connection =
        process.connect([this](const std::string&, const LeaseStatus& status) { news = status; });
    id = (*process.ask(connection, {Ip::loopback4()}, request))->id;
  }

  void step() {
    if (!host.process) return;
    host.process->step();
    if (state == State::releasing) {
      if (std::ranges::all_of(host.process->labs, &Lab::is_settled)) exit(State::done);
    } else if (news.state == LeaseStatus::State::ended) {
      exit(State::lost);
    } else if (news.state == LeaseStatus::State::held && host.process->find(id) != nullptr) {
      // The news of an end can still be waiting for the disk.
      state = State::working;
      for (const std::string& serial : news.serials) use(*host.process, serial);
      if (--work_left > 0) return;
      host.process->end(*host.process->find(id), "released");
      state = State::releasing;
    }
  }

  void use(Process& near, const std::string& serial) const {
    auto& lab = static_cast<Lab&>(*near.holds.at(serial).source);
    Process* far = lab.host.process.get();
    if (far == nullptr || !host.is_reachable() || !lab.host.is_reachable()) return;
    if (!far->holds.contains(serial) || far->holds.at(serial).holder.link != lab.link) return;
    if (!far->pool) return use(*far, serial);
    Phone& phone = lab.host.phone(serial);
    if (phone.user == host.name) return;
    // Nobody has had the device since it was ours, and if the lab resets, it was clean.
    REQUIRE(std::ranges::count(phone.marks, host.name) == 0);
    REQUIRE((!lab.host.resets || phone.user.empty()));
    phone.marks.push_back(phone.user = host.name);
  }

  void exit(State how) {
    state = how;
    host.process = nullptr;
  }

  Host host;
  Millis work_left;
  std::string id;
  State state = State::waiting;
  LeaseStatus news{LeaseStatus::State::down};
};

// Two labs and a hub. Jobs come to any of them, or to both labs, while things go wrong.
class Storm {
 public:
  // In a `mild` one nothing lasts long enough to cost a job its lease.
  enum class Force { mild, severe };

  Storm(unsigned seed, Force force) : world_(seed), force_(force) {
    hosts_.reserve(3);  // they point at each other
    for (const char* name : {"east", "west"}) {
      Host& lab = hosts_.emplace_back(Host{world_, name});
      lab.resets = world_.below(2) == 0;
      for (Millis i = 2 + world_.below(2); i > 0; i--)
        lab.phones.push_back({{fmt::format("{}{}", name, i)}, i == 1 ? 30 : 34});
      if (world_.below(2) == 0) lab.phones.back().serials.push_back(fmt::format("{}:5555", name));
    }
    hosts_.push_back({world_, "hub", {hosts_.data(), &hosts_[1]}});
  }

  void run() {
    for (Millis end = world_.now + kStormTime; world_.now < end; step()) {
      if (world_.below(4) == 0) add_job();
      if (world_.below(5) == 0) cause_fault();
    }
    calm_down();
    for (const Job& job : jobs_)
      REQUIRE((job.state != Job::State::lost || force_ == Force::severe));
    // No device is lost: each lab can still give all of its own to one job.
    for (Host* lab : hosts_.back().labs)
      jobs_.emplace_back(world_, ++last_job_, std::vector{lab},
                         LeaseRequest{.count = lab->phones.size()});
    calm_down();
    REQUIRE(jobs_.back().state == Job::State::done);
    REQUIRE(std::next(jobs_.rbegin())->state == Job::State::done);
  }

 private:
  // Nobody is starved: each job comes to an end.
  void calm_down() {
    for (Host* lab : hosts_.back().labs) {
      lab->phones.front().labels = {};
      replug(*lab, {});
    }
    auto is_running = [](const Job& job) { return job.host.process != nullptr; };
    for (Millis end = world_.now + kCalmTime; std::ranges::any_of(jobs_, is_running); step()) {
      if (world_.now < end) continue;
      const Job& job = *std::ranges::find_if(jobs_, is_running);
      FAIL(job.host.name << " is stuck: " << job.news.text);
    }
  }

  void step() {
    world_.now += kStep;
    for (Host& host : hosts_) {
      if (draining_.contains(&host) && (!host.process || host.process->running_jobs() == 0)) {
        draining_.erase(&host);
        host.process = nullptr;
      }
      if (!host.process && world_.below(2) == 0) host.process = std::make_shared<Process>(host);
      if (host.process) host.process->step();
    }
    for (Job& job : jobs_) job.step();
  }

  void add_job() {
    LeaseRequest request{.count = world_.below(4) == 0 ? 2U : 1U};
    if (request.count == 1 && world_.below(2) == 0) request.wants = {*Want::parse("sdk=34..")};
    if (world_.below(8) == 0) request.keep = 90'000;
    Millis way = world_.below(4);
    jobs_.emplace_back(world_, ++last_job_,
                       way == 3 ? hosts_.back().labs : std::vector{&hosts_[way]}, request);
  }

  void cause_fault() {
    Host& host = hosts_[world_.below(3)];
    Host& lab = hosts_[world_.below(2)];
    Job* job = jobs_.empty() ? nullptr : &*std::next(jobs_.begin(), world_.below(jobs_.size()));
    Host& victim = job == nullptr || world_.below(3) == 0 ? host : job->host;
    switch (world_.below(8)) {
      case 0: host.process = nullptr; break;
      case 1: cut_off(victim); break;
      case 2: close_connections(victim); break;
      case 3: lab.phones.front().broken_until = world_.now + world_.below(20'000); break;
      case 4: replug(lab, {lab.phones.back().serials.front()}); break;
      case 5: take_out_of_service(lab); break;
      case 6: drain(host); break;
      default:
        if (job != nullptr && job->host.process) job->exit(Job::State::killed);
    }
  }

  void drain(Host& host) {
    if (!host.process) return;
    host.process->drain();
    draining_.insert(&host);
  }

  void cut_off(Host& host) {
    if (force_ == Force::severe) {
      host.cut_off_until = world_.now + world_.below(100'000);
    } else if (!std::exchange(had_blackout_, true)) {
      host.cut_off_until = world_.now + world_.below(45'000);
    }
  }

  // A job that stays away for seconds after that may lose its device to a waiter.
  void close_connections(Host& host) {
    if (!host.process || (force_ == Force::mild && host.role == RemoteLab::Role::job)) return;
    for (Lab& lab : host.process->labs) {
      if (lab.connection) lab.connection->is_closed = true;
    }
  }

  static void take_out_of_service(Host& lab) {
    lab.phones.front().labels.names = kOutOfService;
    if (lab.process) lab.process->pool->is_stale = true;
  }

  static void replug(Host& lab, std::set<std::string> unplugged) {
    if (!lab.process) return;
    lab.process->pool->unplugged = std::move(unplugged);
    lab.process->pool->is_stale = true;
  }

  World world_;
  Force force_;
  bool had_blackout_ = false;
  int last_job_ = 0;
  std::vector<Host> hosts_;
  std::set<Host*> draining_;
  std::list<Job> jobs_;
};

#ifdef __OPTIMIZE__
constexpr unsigned kRuns = 3000;
#else
constexpr unsigned kRuns = 100;  // each takes twenty times as long, and more under the sanitizers
#endif

TEST_CASE("leases have never two holders, lose no device and starve nobody") {
  for (unsigned seed = 0; seed < kRuns; seed++) {
    CAPTURE(seed);
    Storm(seed, seed % 2 == 0 ? Storm::Force::mild : Storm::Force::severe).run();
  }
}

}  // namespace
}  // namespace adbproxy::simulation
