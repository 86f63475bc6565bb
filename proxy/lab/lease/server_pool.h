// The I/O of an adb server's pool: its devices, their holds and the programs that check them.
#pragma once

#include <set>
#include <string>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/lease/labels.h"
#include "proxy/lab/lease/local_pool.h"
#include "proxy/lab/lease/parts.h"
#include "proxy/lab/link/lab_upstream.h"

namespace adbproxy {

class ServerPool final : public LocalPool {
 public:
  ServerPool(LeaseParts& parts, LabUpstream& server);

  // After a change to the devices or their properties.
  void restock();
  void review();
  // Ends the programs that are running, which our successor starts anew.
  void stop() { tasks_.clear(); }

 private:
  void wake() override { review_.start(after(0ms)); }
  void inspect(const Entry& entry) override { tasks_.add(run_inspection(entry)); }
  void poll(const Entry& entry) override { tasks_.add(run_poll(entry.device)); }
  void changed(const Entry& entry) override;
  Labels labels_of(const Entry& entry) override;
  std::set<std::string> serials_in_use() const override;
  void take_stock();
  void update_hold(const Entry& entry);
  void log_the_missing();
  std::string name_of(const Entry& entry) const;
  void restock_if_changed(const Entry& entry);

  Task<> run_poll(DevicePtr device);
  Task<> run_inspection(const Entry& entry);
  Task<> recover(const Entry& entry);
  Task<> recover_when_due(const Entry& entry);
  Task<Status> reset(const Entry& entry);
  Task<Result<std::string>> wait_until_ready(const Entry& entry, Duration time);
  Task<Status> check(const Entry& entry);
  Task<Status> run(std::string role, std::string program, const Entry& entry, std::string serial,
                   Duration time);

  LeaseParts& parts_;
  bool is_stale_ = true;
  Event restocked_;
  std::set<std::string> missed_;  // as the log has it
  Timer review_{[this] { review(); }};
  TaskSet tasks_;
};

}  // namespace adbproxy
