// The devices of one adb server as a source of leases: who gets what, and each device's way from
// one holder to the next. PoolNews tells the holders. Like LeaseMachine it has no I/O, and its
// effects are its virtual methods.
//
//   Claim     Event                                  Next
//   waiting   enough devices that fit are free       offered
//   offered   its holder takes them                  checking: each device is inspected
//   checking  all have passed, and still fit         held
//   checking  one has not, and is set aside          waiting, in its old place
//   waiting   it replaces a kept claim               held, with that claim's devices as they are
//   held      it is dropped                          its devices are reset, if the lab does that
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/lease/labels.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/pool_news.h"
#include "proxy/lab/lease/pool_state.h"

namespace adbproxy {

class LocalPool : public LeaseSource {
 public:
  using Entry = PoolEntry;
  using Knowledge = Stock::Knowledge;
  enum class AfterLease { free, reset };
  enum class WhenUnusable { wait, recover };
  // What the file keeps of a device, as in PoolEntry.
  struct Stored {
    std::string phone;
    std::string usb{};
  };

  LocalPool(LeaseMachine& machine, std::string lab_name, AfterLease after_lease,
            WhenUnusable when_unusable)
      : LeaseSource(std::move(lab_name)),
        machine_(machine),
        after_lease_(after_lease),
        when_unusable_(when_unusable) {}

  void ask(const std::string& id, const LeaseRequest& request) override;
  void drop(const std::string& id, Ending ending) override;

  // What the server has now.
  void update(const std::vector<DevicePtr>& devices, Knowledge knowledge,
              std::optional<Error> outage);
  // From the file: a device of that lease, or without an `id` one that awaits its reset.
  void restore(const std::string& serial, const Stored& stored, const std::string& id);
  void inspected(const std::string& serial, const Status& outcome);
  // True if that has set the device aside.
  bool polled(const DevicePtr& device, const Status& outcome);
  // Serves the queue and tells the machine. Call it after wake(), and a few times a second.
  void serve();
  // Null if there is none.
  const Entry* find(const std::string& serial) const;
  std::vector<const Entry*> missing() const;

 protected:
  virtual void wake() = 0;
  // Tries to recover a device that is set aside or unusable. Unless that was all, it then resets
  // the device if it needs that, and else checks it. Later it calls inspected().
  virtual void inspect(const Entry& entry) = 0;
  // Only reads its properties again, which keeps it from nobody. Later it calls polled().
  virtual void poll(const Entry& entry) = 0;
  // Its `needs_reset`, its `problem` or its twins may have changed.
  virtual void changed(const Entry& entry) = 0;
  virtual Labels labels_of(const Entry& entry) = 0;
  // Those to which anyone has a stream, as we list them.
  virtual std::set<std::string> serials_in_use() const = 0;

 private:
  // The queue, in local_pool.cpp.
  void touch();
  void recount_soon();
  void enqueue(Claim& claim);
  void take_back(Claim& claim);
  bool take_over(Claim& claim);
  void pass_over_queue();
  void queue_up(Claim& claim);
  void offer(Claim& claim, std::vector<Entry*> free);
  void recall(const Claim& waiter, size_t missing);
  void advance(Claim& claim);
  void requeue(Claim& claim);

  // Whose turn it is, in pool_turns.cpp.
  void queue_up_in_turn();
  void note_overtaken(const Claim& winner);

  // Which devices there are, and whom they fit, in pool_devices.cpp.
  void take_listed(const DevicePtr& device);
  void vacate_ports(const std::vector<DevicePtr>& devices);
  void refresh(Entry& entry);
  void forget_the_long_gone();
  bool fits(const Entry& entry, const Claim& claim) const;
  bool has_better_name(const Entry& entry, const Claim& claim) const;
  void match(Entry& entry);
  void set_free(Entry& entry);

  // Which phone each is, in pool_twins.cpp.
  void note_answer(Entry& entry) const;
  void identify(Entry& entry) const;
  void link_twins();

  // Whether they work, in pool_health.cpp.
  void note_usability(Entry& entry);
  void start_due_inspections();
  void start_inspection(Entry& entry);
  void record_outcome(Entry& entry, const Status& outcome);
  void poll_devices();

  LeaseMachine& machine_;
  AfterLease after_lease_;
  WhenUnusable when_unusable_;
  Stock stock_;
  PoolNews news_{lab, stock_};
  uint64_t round_ = 0;  // counts the updates
  Millis next_forgetting_ = 0;

  std::map<std::string, Claim> claims_;  // by id
  uint64_t last_claim_ = 0;
  std::vector<Claim*> queue_;                         // all of them, oldest first
  std::vector<Claim*> newcomers_;                     // since the queue was last served
  std::map<std::string, size_t> devices_by_account_;  // as the last pass left them
  size_t most_devices_of_a_waiter_ = 0;
  bool is_touched_ = false;     // the whole queue needs a pass
  Millis recount_at_ = kNever;  // when it needs one anyway
  Millis next_due_ = 0;         // of an inspection or an offer's end

  std::set<DevicePtr> polling_;  // right now
  Millis next_polls_ = 0;
};

}  // namespace adbproxy
