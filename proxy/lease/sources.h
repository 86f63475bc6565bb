// The I/O of the two kinds of source: an adb server's devices and programs, and a lab's connection.
#pragma once

#include "proxy/fleet/property_reader.h"
#include "proxy/gate/gate.h"
#include "proxy/lease/label_file.h"
#include "proxy/lease/local_pool.h"
#include "proxy/lease/remote_lab.h"
#include "proxy/lease/store.h"

namespace adbproxy {

struct LeaseSettings {
  std::string file;
  std::optional<Duration> longest;
  std::string reset;
  std::string check;
  std::string labels;
};

// Of resets, and of checks. Each takes some of our files and of the adb server's.
constexpr size_t kProgramsAtOnce = 32;

// What all sources of one process work with.
struct LeaseParts {
  LeaseSettings settings;
  LeaseMachine& machine;
  Fleet& fleet;
  const Gate& gate;
  PropertyReader& reader;
  LeaseStore store{settings.file};
  std::optional<LabelFile> labels{};
  KeyedMutex programs{kProgramsAtOnce};
  bool is_stopping = false;
};

class ServerPool final : public LocalPool {
 public:
  ServerPool(LeaseParts& parts, Upstream& server);

  // After a change to the devices or their properties.
  void restock();
  void review();
  // Ends the programs that are running, which our successor starts anew.
  void stop() { tasks_.clear(); }
  // The survey's fields for a device.
  Form notes_on(const std::string& serial) const;

 private:
  void wake() override { review_.start(after(0ms)); }
  void inspect(const Entry& entry) override { tasks_.add(attend(entry)); }
  void changed(const Entry& entry) override;
  Labels labels_of(const Entry& entry) override;
  std::set<std::string> serials_in_use() const override;
  void update_hold(const Entry& entry);
  Task<> attend(const Entry& entry);
  Task<Status> reset(const Entry& entry);
  Task<Status> check(const Entry& entry);
  Task<Status> run(std::string role, std::string program, std::string serial, Duration time);

  LeaseParts& parts_;
  bool is_stale_ = true;
  Timer review_{[this] { review(); }};
  TaskSet tasks_;
};

// Keeps the lease connection to a lab open while there are leases to speak for. It does not depend
// on the link, so a waiting job needs no other.
class LabConnection final : public RemoteLab {
 public:
  LabConnection(LeaseParts& parts, Upstream& proxy);

  // Waits until the lab has confirmed each end.
  Task<> flush(Deadline deadline);

 private:
  void wake() override { sending_.start(after(0ms)); }
  void send_messages();
  Task<> keep_open();
  Task<Error> converse();
  LeaseStatus status_after(const Error& failure);

  std::unique_ptr<Channel> channel_;
  std::unique_ptr<Channel> silent_;        // closing it would tell the lab that we have died
  Deadline busy_until_ = Deadline::never;  // set by the first failure since the lab last spoke
  Event heard_;
  Timer sending_{[this] { send_messages(); }};
  Task<> task_;
};

}  // namespace adbproxy
