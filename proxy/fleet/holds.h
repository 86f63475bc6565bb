// Who may see and use which device.
#pragma once

#include <map>
#include <set>

#include "proxy/loop/loop.h"
#include "proxy/upstream/devices.h"

namespace adbproxy {

// A device across its stays: its upstream, and its serial there.
using DeviceKey = std::pair<const Upstream*, std::string>;
inline DeviceKey key_of(const Device& device) { return {device.upstream, device.origin.serial}; }

struct Hold {
  enum class Kind { leased, resetting, set_aside };
  Kind kind;
  std::string text;  // who holds it, or why it is set aside
  Client holder{};   // a link, or else an address
  std::string lease{};
  int64_t since = wall_ms();
  std::string serial{};  // as listed at the grant, which stays so

  // To follow "the device is".
  std::string state() const;
};

class Holds {
 public:
  // Null for a device that is shared.
  const Hold* find(const DeviceKey& key) const;
  const std::map<DeviceKey, Hold>& all() const { return holds_; }
  void place(const DeviceKey& key, Hold hold);
  void lift(const DeviceKey& key);

  // A confined link sees only the devices that it holds.
  void confine(const std::string& link) { confined_.insert(link); }
  void set_free(const std::string& link) { confined_.erase(confined_.find(link)); }
  bool is_confined(const Client& client) const {
    return one_job || confined_.contains(client.link);
  }

  bool allows(const Client& client, const Hold* hold, bool confined) const;
  // Clients with the same view see the same devices.
  std::string view_of(const Client& client) const;

  bool one_job = false;  // all clients are the one holder, and see nothing else

 private:
  std::map<DeviceKey, Hold> holds_;
  std::multiset<std::string> holders_;
  std::multiset<std::string> confined_;
};

}  // namespace adbproxy
