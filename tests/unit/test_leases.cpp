#include <doctest/doctest.h>

#include <algorithm>
#include <array>
#include <list>
#include <random>
#include <set>

#include "protocol/lease.h"
#include "proxy/lease/queue.h"

namespace adbproxy {
namespace {

// Jobs of random sizes and tastes come and go at random, in two labs.
class QueueModel {
 public:
  explicit QueueModel(unsigned seed) : random_(seed) {
    for (size_t i = 2 + random_() % 10; i > 0; i--)
      devices_.push_back(
          {QueuedDevice::State::free, random_() % 2, static_cast<int64_t>(random_() % 5)});
  }

  void arrive(size_t count) {
    Job& job = waiting_.emplace_back(Job{count, step_});
    for (size_t i = 0; i < devices_.size(); i++) {
      if (random_() % 3 != 0) job.fits.push_back(i);
    }
  }

  void step() {
    step_++;
    std::erase_if(running_, [&](const Job& job) {
      for (size_t i : job.since <= step_ ? job.fits : std::vector<size_t>())
        devices_[i].state = QueuedDevice::State::free;
      return job.since <= step_;
    });
    std::vector<Waiter> waiters;
    for (const Job& job : waiting_) waiters.push_back({job.count, &job.fits});
    std::vector<Prospect> prospects = serve_queue(devices_, waiters);
    std::set<size_t> claimed;
    auto job = waiting_.begin();
    for (const Prospect& prospect : prospects) {
      if (!prospect.granted.empty()) {
        start(*job, prospect.granted, claimed);
      } else {
        keep_waiting(*job, prospect, claimed);
      }
      job = prospect.place == 0 ? waiting_.erase(job) : std::next(job);
    }
    head_steps_ = waiting_.empty() ||
                          std::exchange(head_, &waiting_.front()) != &waiting_.front() ||
                          head_since_ != waiting_.front().since
                      ? 0
                      : head_steps_ + 1;
    head_since_ = waiting_.empty() ? -1 : waiting_.front().since;
    CHECK(head_steps_ <= kLongestJob);  // no starvation: the oldest waits only for running jobs
  }

  bool all_came_back() const {
    return waiting_.empty() && running_.empty() &&
           std::ranges::count(devices_, QueuedDevice::State::taken, &QueuedDevice::state) == 0;
  }
  std::mt19937& random() { return random_; }

  static constexpr int kLongestJob = 5;

 private:
  struct Job {
    size_t count;
    int since;  // or, once it runs, until
    std::vector<size_t> fits{};
  };

  void start(const Job& job, const std::vector<size_t>& granted, const std::set<size_t>& claimed) {
    CHECK(granted.size() == job.count);
    for (size_t i : granted) {
      CHECK(devices_[i].state == QueuedDevice::State::free);  // never two holders
      CHECK(devices_[i].lab == devices_[granted.front()].lab);
      CHECK(std::ranges::count(job.fits, i) == 1);
      CHECK_FALSE(claimed.contains(i));
      devices_[i].state = QueuedDevice::State::taken;
    }
    running_.push_back({job.count, step_ + 1 + static_cast<int>(random_() % kLongestJob), granted});
  }

  // It waits only for devices that are taken, or that an older job wants.
  void keep_waiting(const Job& job, const Prospect& prospect, std::set<size_t>& claimed) const {
    bool possible = false;
    for (size_t lab : {0, 1}) {
      std::vector<size_t> there;
      std::ranges::copy_if(job.fits, std::back_inserter(there),
                           [&](size_t i) { return devices_[i].lab == lab; });
      size_t free = std::ranges::count_if(there, [&](size_t i) {
        return devices_[i].state == QueuedDevice::State::free && !claimed.contains(i);
      });
      CHECK(free < job.count);
      if (there.size() >= job.count) claimed.insert(there.begin(), there.end());
      possible = possible || there.size() >= job.count;
    }
    CHECK(possible == (prospect.place > 0));
  }

  std::mt19937 random_;
  std::vector<QueuedDevice> devices_;
  std::list<Job> waiting_;
  std::vector<Job> running_;
  int step_ = 0;
  const Job* head_ = nullptr;
  int head_since_ = -1;
  int head_steps_ = 0;
};

TEST_CASE("the queue has never two holders, starves nobody and loses no device") {
  for (unsigned seed = 0; seed < 100; seed++) {
    CAPTURE(seed);
    QueueModel model(seed);
    for (int i = 0; i < 60; i++) {
      model.arrive(model.random()() % 4 == 0 ? 3 : 1);
      model.step();
    }
    for (int i = 0; i < 60 * QueueModel::kLongestJob && !model.all_came_back(); i++) model.step();
    CHECK(model.all_came_back());
  }
}

TEST_CASE("the device with the lowest rank goes first, and an absent one does not count") {
  using enum QueuedDevice::State;
  std::vector<size_t> all = {0, 1, 2};
  auto prospects = serve_queue({{free, 0, 9}, {free, 0, 1}, {absent, 0}},
                               {{3, &all}, {1, &all}, {2, &all}, {1, &all}});
  CHECK(prospects[0].place == 0);
  CHECK(prospects[1].granted == std::vector<size_t>{1});
  CHECK(prospects[2].place == 1);
  CHECK(prospects[3].place == 2);
}

TEST_CASE("no device is kept idle for the sake of one that may never be free") {
  using enum QueuedDevice::State;
  std::vector<size_t> all = {0, 1};
  auto prospects = serve_queue({{doubtful, 0}, {free, 0}}, {{2, &all}, {1, &all}});
  CHECK(prospects[0].place == 1);
  CHECK(prospects[1].granted == std::vector<size_t>{1});
}

TEST_CASE("the lease file's version 1 stays as it is, and any cut is noticed") {
  const std::string text = "adbproxy leases 1\nname=a+%26+b&serial=x&serial=y\nend\n";
  auto file = LeaseFile::parse(text);
  CHECK(file->whole);
  CHECK(file->records.at(0).get("name") == "a & b");
  CHECK(file->text() == text);
  for (size_t size = 0; size < text.size(); size++) {
    auto torn = LeaseFile::parse(text.substr(0, size));
    CHECK_FALSE(torn->whole);
    CHECK((torn->records.empty() || torn->records[0].all("serial").size() == 2));
  }
}

}  // namespace

}  // namespace adbproxy
