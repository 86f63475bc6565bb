// The devices that we lease ourselves: those of our adb servers.
#pragma once

#include "proxy/fleet/property_reader.h"
#include "proxy/gate/gate.h"
#include "proxy/lease/lease.h"
#include "proxy/lease/queue.h"

namespace adbproxy {

// The value that a want with this `key` is compared with.
std::string value_of(const Device& device, std::string_view key);

class LocalPool {
 public:
  LocalPool(Fleet& fleet, const Gate& gate, PropertyReader& reader)
      : fleet_(fleet), gate_(gate), reader_(reader) {}

  // After a change to the devices or their properties.
  void restock();
  // Whether any upstream is a server, or may be.
  bool exists() const;

  // Gives waiters their verdicts, and the lucky ones their upstream too. `changes` counts the
  // events that may have outdated a verdict's text. The result are those whose verdict was set.
  std::vector<Lease*> serve(const std::vector<Lease*>& waiters, const std::set<DeviceKey>& offered,
                            uint64_t changes);

 private:
  struct Item {
    DevicePtr device;  // its last stay with properties, since a held one may be rebooting
    size_t lab;
  };
  const std::vector<size_t>& fits(const LeaseRequest& ask);
  std::vector<QueuedDevice> snapshot(const std::set<DeviceKey>& offered) const;
  // Whether there are devices that we have not read yet.
  bool is_unsure() const;
  std::string state_of(const DeviceKey& key) const;
  std::string waiting_text(const LeaseRequest& ask, size_t place);
  std::optional<LeaseStatus> explain_lack(const LeaseRequest& ask) const;

  Fleet& fleet_;
  const Gate& gate_;
  PropertyReader& reader_;
  std::vector<Item> items_;
  std::map<std::string, std::vector<size_t>> fits_;  // by wants
};

}  // namespace adbproxy
