// A leased device's requests wait through an outage of its lab, which keeps the device for its
// holder meanwhile. This is the one wait for that, and the one loop that sends a request again.
#pragma once

#include <set>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/fleet/holds.h"
#include "proxy/lab/fleet/list_answers.h"

namespace adbproxy {

class Outages {
 public:
  // The reverses that are being restored cannot wait for themselves.
  enum class Wait { for_all, but_reverses };

  explicit Outages(const Holds& holds) : holds_(holds) {}

  bool is_leased(const Device& device) const;
  // Whether the device's requests wait at all.
  bool awaits(const Device& device) const;
  // For such a device, waits until its link is up, its lab has confirmed our leases, and its
  // reverses are back.
  Task<> wait(const Device& device, Deadline deadline, Wait what = Wait::for_all) const;
  // As DeviceAccess::request. After an outage the request is sent again, if it cannot have run.
  Task<Result<UpstreamConnection>> request(DevicePtr device, DeviceRequest request,
                                           Wait what = Wait::for_all) const;
  // One attempt, with no wait. A leased device's lab refuses it unless our link holds the lease.
  Task<Result<UpstreamConnection>> request_once(DevicePtr device,
                                                const DeviceRequest& request) const;

  // Until a lab has said that our leases still stand, it may hide their devices from us, or have
  // given them to others.
  void set_leases_confirmed(Upstream& lab, bool are_confirmed);
  Task<Status> wait_until_confirmed(Upstream& lab) const;
  // The device's reverses are not back while the result lives, which the device must outlive.
  ScopeExit restoring_reverse(const Device& device);

  // For `run`, whose status follows from what its job has met. It hears of each request that has
  // failed by the lab's fault, and whenever a client may have been told that a device is not there.
  class Follower {
   public:
    virtual void request_failed(const Device& device, const Error& cause) = 0;
    // The device's leaving may be why.
    virtual void reply_was_bad(const DevicePtr& device) = 0;
    virtual void list_was_used() = 0;

   protected:
    ~Follower() = default;
  };
  Follower* follower = nullptr;
  void note_list_use() const;

 private:
  bool is_ready(const Device& device, Wait what) const;
  Task<Result<UpstreamConnection>> attempt(const Device& device, const DeviceRequest& request,
                                           bool& may_have_run) const;

  const Holds& holds_;
  std::set<const Upstream*> unconfirmed_;
  std::multiset<const Device*> restoring_;
};

}  // namespace adbproxy
