// Follows a job's streams: it lets all that their clients sent reach the devices, and tells the
// verdict what they ask for and how they end.
#pragma once

#include <memory>
#include <optional>
#include <set>
#include <vector>

#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/job/encounters.h"
#include "proxy/lab/job/verdict.h"

namespace adbproxy {

class Delivery {
 public:
  Delivery(Fleet& fleet, const std::vector<DevicePtr>& devices);
  Delivery(const Delivery&) = delete;
  ~Delivery();

  // Waits for the end of each stream whose client has sent bytes and left: the lab ends it
  // once the device has them all. It gives up when they have stood still for two minutes.
  Task<> finish();
  // Tells the verdict of those that have not ended.
  void give_up();

  Verdict& verdict() { return books_->verdict; }
  Encounters& encounters() { return *books_->encounters; }

 private:
  class ClientEnd;
  // The streams outlast us.
  struct Books {
    Fleet& fleet;
    std::set<ClientEnd*> open{};
    Event changed{};
    Verdict verdict{};
    std::optional<Encounters> encounters{};  // while we last
  };

  std::shared_ptr<Books> books_;
};

}  // namespace adbproxy
