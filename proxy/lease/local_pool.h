// The devices of one adb server as a source of leases: the queue, and each device's way from one
// holder to the next. Like LeaseMachine it has no I/O, and its effects are its virtual methods.
#pragma once

#include "proxy/lease/machine.h"

namespace adbproxy {

// The value of a device that a want with this `key` is compared with.
std::string_view value_of(const Device& device, std::string_view key);

class LocalPool : public LeaseSource {
 public:
  // With `resets`, a device is inspected after each lease, before anyone else gets it.
  enum class AfterLease { free, reset };

  LocalPool(LeaseMachine& machine, std::string lab_name, AfterLease after_lease)
      : LeaseSource(std::move(lab_name)), machine_(machine), after_lease_(after_lease) {}

  void ask(const std::string& id, const LeaseRequest& request) override;
  void drop(const std::string& id, Ending ending) override;

  // What the server has now. While devices are `unread`, nobody is told that none matches.
  enum class Knowledge { whole, unread };
  void update(const std::vector<DevicePtr>& devices, Knowledge knowledge,
              std::optional<Error> outage);
  // From the file: a device of that lease, or without an `id` one that awaits its reset.
  void restore(const std::string& serial, const std::string& id);
  void inspected(const std::string& serial, const Status& outcome);
  // Serves the queue and tells the machine. Call it after wake(), and a few times a second.
  void serve();

 protected:
  struct Claim;
  // A serial, for as long as it is listed, claimed or in need of a reset.
  struct Entry {
    std::string serial;
    DevicePtr device{};  // null while it is not listed
    DevicePtr known{};   // its last stay with properties, since a leased one may be rebooting
    std::shared_ptr<const Properties> matched{};  // what the claims' `fits` go by
    bool has_namesake = false;

    Claim* claim = nullptr;
    std::string lapsed{};  // the lease that may still take it back
    bool needs_reset = false;
    bool is_inspected = false;  // right now
    std::string problem{};      // why it is set aside
    Millis retry = 0;
    Millis pause = 0;

    // While the queue is served.
    bool is_spoken_for = false;
    size_t waiters = 0;
  };
  // A lease, as the pool knows it.
  struct Claim {
    enum class State { waiting, offered, held, lost };
    std::string id;
    LeaseRequest request;
    std::pair<Millis, uint64_t> order;
    State state = State::waiting;
    std::vector<Entry*> fits{};  // by serial; only while it is not held
    std::vector<Entry*> devices{};
    Millis offer_ends = kNever;
    size_t place = 0;  // among those who want the same devices; 0 if there are too few

    std::optional<LeaseStatus> told{};
    uint64_t told_changes = 0;
    Millis next_news = 0;
  };

  virtual void wake() = 0;
  // Resets the device, and later calls inspected().
  virtual void inspect(const Entry& entry) = 0;
  // Its `needs_reset` or `problem` has changed.
  virtual void changed(const Entry& entry) = 0;
  // Whether anyone has a stream to it.
  virtual bool is_in_use(const Device& device) const = 0;

 private:
  void touch();
  bool fits(const Entry& entry, const Claim& claim) const;
  void match(Entry& entry);
  std::string obstacle(const Entry& entry) const;
  void queue_up(Claim& claim);
  void advance(Claim& claim);
  void requeue(Claim& claim);
  std::optional<LeaseStatus> status_of(const Claim& claim) const;
  std::string state_of(const Entry& entry) const;
  std::string explain_lack(const LeaseRequest& request) const;

  LeaseMachine& machine_;
  AfterLease after_lease_;
  Knowledge knowledge_ = Knowledge::unread;
  std::optional<Error> outage_;
  std::map<std::string, Entry> entries_;
  std::map<std::string, Claim> claims_;                  // by id
  std::map<std::pair<Millis, uint64_t>, Claim*> queue_;  // all of them, oldest first
  uint64_t changes_ = 0;
  uint64_t served_ = 0;  // of those
};

}  // namespace adbproxy
