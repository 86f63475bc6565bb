// Performs the effects of LeaseMachine in the real world: holds, evictions, the file and the log.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/gate/quota.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/fleet/property_reader.h"
#include "proxy/lab/lease/lab_connection.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/parts.h"
#include "proxy/lab/lease/pool_state.h"
#include "proxy/lab/lease/remote_lab.h"
#include "proxy/lab/lease/server_pool.h"
#include "proxy/lab/link/lab_upstream.h"

namespace adbproxy {

class Leases final : public LeaseMachine, Fleet::Observer {
 public:
  struct Totals {
    uint64_t granted = 0;
    uint64_t ended = 0;
    uint64_t given_up = 0;   // jobs that left the queue without a device
    uint64_t unmatched = 0;  // and those that left since too few devices match
    Millis waited_ms = 0;
    Millis held_ms = 0;
    std::map<std::string_view, uint64_t> faults;  // of jobs, by fault_name()
  };

  Leases(Fleet& fleet, const Gate& gate, PropertyReader& reader, const LeaseSettings& settings,
         RemoteLab::Role role);
  ~Leases() override;
  // Takes up what the file has.
  Status start();
  // Grants nothing more, and waits for the running jobs to end, for an hour at most.
  Task<> finish_jobs();
  // From now on nothing is granted, lapses or is saved, since a successor may be starting.
  Task<> stop();

  // The lab's end of a lease connection, for as long as it lasts.
  Task<> serve(Client holder, BufferedStream socket);
  // It is done when their holders have been told, which waits for the file.
  Task<> end_all(const Eviction& eviction);
  // Waits until a lab behind us has confirmed the ends.
  Task<> flush(const LabUpstream& lab, Deadline deadline) { return labs_.at(&lab).flush(deadline); }

  // Waits until the file has all that has happened, unless the disk fails or is slow.
  Task<> wait_until_saved() { return parts_.store.flush(); }
  // Why leases may not survive a crash now, or nothing.
  const std::string& save_problem() const { return parts_.store.problem(); }
  const ServerPool& pool_of(const LabUpstream& server) const { return pools_.at(&server); }
  // Why we grant none of that upstream's devices, or nothing.
  std::string refusal_of(const LabUpstream& lab) const {
    return lab.was_proxy() ? labs_.at(&lab).refusal : "";
  }
  const LeaseParts& parts() const { return parts_; }
  const Totals& totals() const { return totals_; }
  Millis now() const override { return static_cast<Millis>(now_ms()); }

 private:
  Result<std::shared_ptr<void>> admit(const Lease& lease) override;
  void lock_devices(const Lease& lease) override;
  void unlock_devices(const Lease& lease, const std::string& why) override;
  void note_unserved(const Lease& lease, const std::string& why) override;
  void save(const Lease& lease) override;
  std::vector<std::string> names_of(const Lease& lease) const override;

  ServerPool* pool_in_use(const LabUpstream& upstream);
  const PoolEntry* entry_of(const Lease& lease, const std::string& serial) const;
  void devices_changed() override;
  Status take_up(const Form& record);
  Task<> confirm_save();
  Task<> keep_time();

  LeaseParts parts_;
  Fleet& fleet_;
  Quota quota_;
  // An upstream has one of each. Which one counts depends on what answers at its address.
  std::map<const LabUpstream*, ServerPool> pools_;
  std::map<const LabUpstream*, LabConnection> labs_;
  std::set<const LabUpstream*> refused_;  // as the log has it
  bool has_started_ = false;
  Totals totals_;
  Event lease_ended_;
  TaskSet tasks_;
};

}  // namespace adbproxy
