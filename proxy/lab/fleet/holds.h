// Who may see and use which device. The fleet knows that a device is held, and not why.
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
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/device_status.h"

namespace adbproxy {

// Keeps a device from being shared.
struct Hold {
  enum class Kind { leased, resetting, set_aside };
  Kind kind;
  std::string text;  // who holds it, or why it is set aside
  Client holder{};   // a link, or else an address
  std::string lease{};
  int64_t since = static_cast<int64_t>(now_ms());
  std::string serial{};     // as listed at the grant, which stays so
  std::string hubs_user{};  // for whom a hub holds it
  bool is_twin = false;     // it is the hold on the same phone under another serial

  DeviceStatus status() const;
  // What those are told who may not use the device, by the name that they know.
  Error refusal(std::string_view name) const;
};

class Holds {
 public:
  // `changed` hears of every change.
  explicit Holds(Event& changed) : changed_(changed) {}

  // Null for a device that is shared.
  const Hold* find(const DeviceKey& key) const;
  // The id of the device's lease, or nothing.
  std::string lease_of(const DeviceKey& key) const;
  const std::map<DeviceKey, Hold>& all() const { return holds_; }
  void place(const DeviceKey& key, Hold hold);
  void lift(const DeviceKey& key);
  // While the result lives, the link sees only the devices that it holds.
  std::shared_ptr<void> confine(const std::string& link);
  // For `run`: from now on every client acts for the confined link kOwnJob.
  void confine_everyone() { confined_[kOwnJob].count++; }
  static inline const std::string kOwnJob = "job";

  bool allows(const Client& client, const Hold* hold) const;
  bool is_confined(const Client& client) const;
  // The devices that a link holds.
  std::vector<DeviceKey> held_by(const std::string& link) const;
  // What a client's tracker waits for. A job's sleeps through the grants to hundreds of others.
  Event& changes_for(const Client& client);
  // The list of devices has changed.
  void announce_to_all();
  // Clients with the same view see the same devices, until version() changes.
  std::string view_of(const Client& client) const;
  uint64_t version() const { return version_; }

 private:
  struct Confinement {
    size_t count = 0;
    Event changed;
  };
  const std::string& acting_for(const std::string& link) const;
  void announce(const std::string& link);

  Event& changed_;
  uint64_t version_ = 0;
  std::map<DeviceKey, Hold> holds_;
  std::map<std::string, std::set<DeviceKey>> holders_;  // by link, or else by address
  std::map<std::string, Confinement> confined_;         // by link
};

}  // namespace adbproxy
