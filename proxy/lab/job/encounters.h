// Finds out which faults of the lab a job has met, and tells the verdict.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/fleet/outages.h"
#include "proxy/lab/job/verdict.h"
#include "proxy/lab/lease/messages.h"

namespace adbproxy {

inline Millis steady_now() { return static_cast<Millis>(now_ms()); }

class Encounters final : Outages::Follower {
 public:
  // `verdict` must outlive it.
  Encounters(Fleet& fleet, const std::vector<DevicePtr>& devices, Verdict& verdict);
  Encounters(const Encounters&) = delete;
  ~Encounters() { fleet_.outages.follower = nullptr; }

  // For a stream that has ended as it would if its device had gone. The lab is asked whether that
  // is so. `epoch` is from the stream's start.
  void check_stream(DevicePtr device, uint64_t epoch, Verdict::Stay stay);
  // Once the command has ended. If it `has_failed`, a fault that still lasts counts too.
  Task<> conclude(bool has_failed);

 private:
  struct Leased {
    DeviceKey key;
    std::string serial;
    // Null while our list lacks it, or has it offline.
    DevicePtr listed() const;
  };

  void request_failed(const Device& device, const Error& cause) override;
  void reply_was_bad(const DevicePtr& device) override;
  void list_was_used() override;
  Task<> confirm(DevicePtr device, uint64_t epoch, Verdict::Stay stay);
  Task<> confirm_absence(DevicePtr device);
  Task<> follow_presence();
  Task<> watch(const Leased& leased);
  Task<bool> conclusion();
  Task<> check_at_end(const Leased& leased);

  Fleet& fleet_;
  Verdict& verdict_;
  std::vector<Leased> devices_;
  bool is_concluding_ = false;
  Event concluding_;
  Task<> following_;
  TaskSet checks_;
  TaskSet watches_;
};

}  // namespace adbproxy
