// The order in which a pool serves its waiters: first the one whose user has the fewest devices,
// and then the oldest. A waiter that has been overtaken too often goes before all of those.
#include <algorithm>
#include <deque>
#include <map>
#include <set>
#include <string>
#include <string_view>
#include <utility>

#include "proxy/lab/lease/local_pool.h"
#include "proxy/lab/lease/pool_state.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxOvertaken = 8;

}  // namespace

void LocalPool::queue_up_in_turn() {
  auto serve_waiter = [this](Claim& claim) {
    size_t place = claim.place;
    queue_up(claim);
    if (claim.place != place) news_.note(claim);
  };
  devices_by_account_.clear();
  std::map<std::string_view, std::deque<size_t>> waiters;  // by account, as places in the queue
  for (size_t place = 0; place < queue_.size(); place++) {
    Claim& claim = *queue_[place];
    if (claim.state == Claim::State::waiting && claim.overtaken < kMaxOvertaken) {
      waiters[claim.request.account].push_back(place);
      continue;
    }
    if (claim.state == Claim::State::waiting) serve_waiter(claim);
    devices_by_account_[claim.request.account] += claim.devices.size();
  }
  std::set<std::pair<size_t, size_t>> turns;  // each user's devices, and its next waiter's place
  for (const auto& [account, places] : waiters)
    turns.emplace(devices_by_account_[std::string(account)], places.front());
  most_devices_of_a_waiter_ = 0;
  while (!turns.empty()) {
    Claim& claim = *queue_[turns.extract(turns.begin()).value().second];
    serve_waiter(claim);
    size_t devices = devices_by_account_[claim.request.account] += claim.devices.size();
    if (claim.devices.empty()) most_devices_of_a_waiter_ = devices;
    std::deque<size_t>& places = waiters[claim.request.account];
    places.pop_front();
    if (!places.empty()) turns.emplace(devices, places.front());
  }
}

// It counts for one waiter of each user, or a user's hundred shards would all move up at once.
void LocalPool::note_overtaken(const Claim& winner) {
  std::set<std::string_view> accounts;
  for (Claim* claim : queue_) {
    if (claim == &winner) break;
    if (claim->state != Claim::State::waiting || claim->place == 0 ||
        claim->overtaken >= kMaxOvertaken || accounts.contains(claim->request.account))
      continue;
    if (std::ranges::find_first_of(claim->fits, winner.devices) == claim->fits.end()) continue;
    accounts.insert(claim->request.account);
    claim->overtaken++;
  }
}

}  // namespace adbproxy
