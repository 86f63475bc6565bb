// Follows a job's streams, to know whether all that its clients sent has reached its devices.
#pragma once

#include <memory>
#include <set>

#include "proxy/fleet/fleet.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/task.h"
#include "proxy/rules/core.h"

namespace adbproxy {

class Delivery {
 public:
  explicit Delivery(const Core& core);
  Delivery(const Delivery&) = delete;
  ~Delivery() { fleet_.follow_streams(nullptr); }

  // Waits for the end of each stream whose client has sent bytes and left: the adb server closes it
  // once the device has them all. False if one is cut or stands still for two minutes, or if a
  // stream whose client cannot tell was ever cut.
  Task<bool> finish();

 private:
  class ClientEnd;
  // The streams outlast us.
  struct Books {
    std::set<ClientEnd*> open;
    Event changed;
    bool has_loss = false;
  };

  Fleet& fleet_;
  std::shared_ptr<Books> books_ = std::make_shared<Books>();
};

}  // namespace adbproxy
