// One lease of a job, from the queue to the release.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/job/settings.h"
#include "proxy/lab/lease/leases.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/link/lab_upstream.h"

namespace adbproxy {

// A job that is in the queue stays there through a replug or a reboot.
constexpr Duration kReplugTime = 30s;

// Confines all our clients to the job's devices, and links to the labs. Warnings stay muted until
// the caller sets the log's level again.
void start_job_fleet(Fleet& fleet);

class JobLease {
 public:
  // In now_ms().
  struct Times {
    uint64_t place;                      // the job's place in the queue is that of this moment
    uint64_t start;                      // of --wait
    std::optional<uint64_t> lost_place;  // when it last had a place, an offer or a device
  };

  // Asks the labs at once.
  JobLease(Fleet& fleet, Leases& leases, const JobSettings& options, Times times);
  JobLease(const JobLease&) = delete;
  ~JobLease();

  // Waits for the labs' first word.
  Task<Status> await_answer();
  // Waits for the grant and for its devices. One that goes just after the grant costs the job
  // neither its place nor its wait.
  Task<Status> take();
  // Waits for the grant.
  Task<Status> queue();
  // Links to the lab that has granted. Gives the name of a device that it does not list, if any.
  Task<Result<std::string>> await_devices();
  // Returns when the lease has ended, and warns before --max-lease.
  Task<> watch();
  Task<> release(JobReport report = {});

  // However short --wait is, it lasts this long from now.
  void allow(Duration time) { least_wait_ = after(time); }
  Deadline end_of_wait() const;
  // Why it has ended, or nothing.
  std::optional<Error> loss() const;
  // Empty unless --max-lease will end it.
  std::string term_text() const;
  // After await_devices().
  const std::vector<DevicePtr>& devices() const { return devices_; }

 private:
  void ask();
  void announce(size_t index) const;
  Deadline end_of_check() const;
  Deadline end_of_patience() const;
  Error lack(std::string_view why) const;
  void stop_links_but(const LabUpstream* chosen);
  Millis time_left() const { return news_->ends - leases_.now(); }

  Fleet& fleet_;
  Leases& leases_;
  const JobSettings& options_;
  Times times_;
  Deadline least_wait_{};
  uint64_t connection_ = 0;  // to our own LeaseMachine
  std::string id_;           // of the lease there
  std::optional<LeaseStatus> news_;
  Event told_;
  std::vector<DevicePtr> devices_;
};

}  // namespace adbproxy
