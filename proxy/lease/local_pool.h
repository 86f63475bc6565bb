// The devices of one adb server as a source of leases: the queue, and each device's way from one
// holder to the next. Like LeaseMachine it has no I/O, and its effects are its virtual methods.
//
//   Claim     Event                                  Next
//   waiting   enough devices that fit are free       offered
//   offered   its holder takes them                  checking: each device is inspected
//   checking  all have passed, and still fit         held
//   checking  one has not, and is set aside          waiting, in its old place
//   held      it is dropped                          its devices are reset, if the lab does that
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <tuple>
#include <utility>
#include <vector>

#include "protocol/labels.h"
#include "protocol/lease.h"
#include "protocol/result.h"
#include "protocol/want.h"
#include "proxy/lease/machine.h"
#include "proxy/upstream/devices.h"

namespace adbproxy {

// The value of a device that a want with this `key` is compared with.
std::string_view value_of(const Device& device, std::string_view key);

class LocalPool : public LeaseSource {
 protected:
  struct Claim;

 public:
  // A serial, for as long as it is listed, kept or missed. Entries that are one phone, say by USB
  // and by Wi-Fi, are twins.
  struct Entry {
    std::string serial;
    DevicePtr device{};  // null while it is not listed
    DevicePtr known{};   // its last stay with properties, since a leased one may be rebooting
    Labels labels{};
    std::string usb{};                            // where it is plugged in, or last was
    std::string model{};                          // as it last said
    Millis unlisted_since = kNever;               // by a server that is up
    std::shared_ptr<const Properties> matched{};  // what the claims' `fits` go by

    std::string endpoint = endpoint_of(serial);
    std::string phone{};    // its ro.serialno, if that is its own
    std::string boot_id{};  // of the stay that is listed
    std::vector<Entry*> twins{};
    std::set<std::string> proven_twins{};  // they once had its boot id
    bool has_namesake = false;             // another entry in the list has the very same serial
    bool has_clones = false;               // another phone has the same ro.serialno
    bool had_twins = false;                // when changed() was last called for their sake

    Claim* claim = nullptr;
    std::string lapsed{};  // the lease that may still take it back
    bool needs_reset = false;
    bool is_inspected = false;  // right now
    std::string problem{};      // why it is set aside
    Millis retry = 0;
    Millis pause = 0;

    // While the queue is served.
    bool is_spoken_for = false;
    bool is_reserved = false;  // for a waiter that needs more devices than are free
    bool is_awaited = false;   // it is about to be free, and a waiter counts on that
    bool has_news = false;     // `standing` differs from the last time
    size_t waiters = 0;
    std::tuple<Claim*, bool, std::string> standing{};  // its claim, is_leased() and its obstacle

    bool is_online() const { return device && device->state == "device"; }
    bool is_kept() const { return claim != nullptr || needs_reset || is_inspected; }
    bool is_leased() const;
    // A leased device is only away, since its job may be rebooting it.
    bool is_missing() const;
  };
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
  void restore(const std::string& serial, const std::string& phone, const std::string& id);
  void inspected(const std::string& serial, const Status& outcome);
  // Serves the queue and tells the machine. Call it after wake(), and a few times a second.
  void serve();
  // Null if there is none.
  const Entry* find(const std::string& serial) const;
  std::vector<const Entry*> missing() const;
  // The survey's word for a device, unless it is free or its hold or its state says it all.
  std::string_view survey_status(const Entry& entry) const;

 protected:
  // A lease, as the pool knows it.
  struct Claim {
    enum class State { waiting, offered, checking, held, lost };
    std::string id;
    LeaseRequest request;
    Millis since = request.since;                     // its place in the queue
    mutable std::vector<Want> wants = request.wants;  // the last one that ruled a device out first
    State state = State::waiting;
    std::vector<Entry*> fits{};  // by serial; only while it is not held
    std::vector<Entry*> devices{};
    Millis offer_ends = kNever;
    size_t place = 0;          // among those who want the same devices; 0 if there are too few
    bool is_recalled = false;  // it yields, and a waiter wants its device

    std::optional<LeaseStatus> told{};
    bool may_have_news = true;
  };

  virtual void wake() = 0;
  // Resets the device if it needs that, and else checks it. Later it calls inspected().
  virtual void inspect(const Entry& entry) = 0;
  // Its `needs_reset`, its `problem` or its twins may have changed.
  virtual void changed(const Entry& entry) = 0;
  virtual Labels labels_of(const Entry& entry) = 0;
  // Those to which anyone has a stream, as we list them.
  virtual std::set<std::string> serials_in_use() const = 0;

 private:
  void touch();

  // The devices, in pool_devices.cpp.
  void link_twins();
  void forget_the_long_gone();
  bool fits(const Entry& entry, const Claim& claim) const;
  bool has_better_name(const Entry& entry, const Claim& claim) const;
  void match(Entry& entry);
  void set_free(Entry& entry);
  void start_inspection(Entry& entry);
  std::string obstacle(const Entry& entry) const;
  std::string state_of(const Entry& entry) const;
  std::string explain_lack(const LeaseRequest& request) const;

  // The queue.
  void queue_up(Claim& claim);
  void offer(Claim& claim, std::vector<Entry*> free);
  void recall(const Claim& waiter, size_t missing);
  void advance(Claim& claim);
  void requeue(Claim& claim);
  void tell_news();
  std::optional<LeaseStatus> status_of(const Claim& claim) const;

  LeaseMachine& machine_;
  AfterLease after_lease_;
  Knowledge knowledge_ = Knowledge::unread;
  std::optional<Error> outage_;
  std::map<std::string, Entry> entries_;
  std::map<std::string, Claim> claims_;  // by id
  std::vector<Claim*> queue_;            // all of them, oldest first
  bool is_touched_ = false;              // since the queue was last served
  Millis next_due_ = 0;                  // before which serve() has nothing to do but for changes
  Millis next_refresh_ = 0;
};

}  // namespace adbproxy
