// Who may see and use which device. The fleet knows that a device is held, and not why.
#pragma once

#include "proxy/loop/sync.h"
#include "proxy/upstream/devices.h"

namespace adbproxy {

// Keeps a device from being shared.
struct Hold {
  enum class Kind { leased, resetting, set_aside };
  Kind kind;
  std::string text;  // who holds it, or why it is set aside
  Client holder{};   // a link, or else an address
  std::string lease{};
  int64_t since = static_cast<int64_t>(now_ms());
  std::string serial{};  // as listed at the grant, which stays so

  // To follow "the device is".
  std::string state() const;
  // What those are told who may not use the device, by the name that they know.
  Error refusal(std::string_view name) const;
};

class Holds {
 public:
  // `changed` hears of every change.
  explicit Holds(Event& changed) : changed_(changed) {}

  // Null for a device that is shared.
  const Hold* find(const DeviceKey& key) const;
  const std::map<DeviceKey, Hold>& all() const { return holds_; }
  void place(const DeviceKey& key, Hold hold);
  void lift(const DeviceKey& key);
  // While the result lives, the link sees only the devices that it holds.
  std::shared_ptr<void> confine(const std::string& link);

  bool allows(const Client& client, const Hold* hold) const;
  // Clients with the same view see the same devices, until version() changes.
  std::string view_of(const Client& client) const;
  uint64_t version() const { return version_; }

  bool one_job = false;  // all clients are the one holder, and see nothing else

 private:
  bool is_confined(const Client& client) const;
  void announce();

  Event& changed_;
  uint64_t version_ = 0;
  std::map<DeviceKey, Hold> holds_;
  std::multiset<std::string> holders_;
  std::multiset<std::string> confined_;
};

}  // namespace adbproxy
