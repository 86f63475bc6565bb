// Follows a job's streams: it lets all that their clients sent reach the devices, and tells the
// verdict what they ask for and how they end.
#pragma once

#include <memory>
#include <set>

#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/job/verdict.h"
#include "proxy/lab/parts.h"

namespace adbproxy {

class Delivery {
 public:
  explicit Delivery(const Parts& parts);
  Delivery(const Delivery&) = delete;
  ~Delivery() { fleet_.follow_streams(nullptr); }

  // Waits for the end of each stream whose client has sent bytes and left: the lab ends it
  // once the device has them all. It gives up when they have stood still for two minutes.
  Task<> finish();
  // Tells the verdict of those that have not ended.
  void give_up();

  Verdict& verdict() { return books_->verdict; }

 private:
  class ClientEnd;
  // The streams outlast us.
  struct Books {
    std::set<ClientEnd*> open;
    Event changed;
    Verdict verdict;
  };

  Fleet& fleet_;
  std::shared_ptr<Books> books_ = std::make_shared<Books>();
};

}  // namespace adbproxy
