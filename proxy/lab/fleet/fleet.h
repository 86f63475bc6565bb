// All upstreams' devices as one list, and the way by which clients' streams reach them.
#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/relay/relay.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/holds.h"
#include "proxy/lab/fleet/outages.h"
#include "proxy/lab/fleet/port_pins.h"
#include "proxy/lab/link/dialer.h"
#include "proxy/lab/link/lab_upstream.h"

namespace adbproxy {

// For what we ask all labs. One that is slower is left out.
constexpr Duration kLabTime = 1s;

// Gives each task's result, or an Error for one that is not done at the deadline.
template <class T>
Task<std::vector<Result<T>>> gather(std::vector<Task<Result<T>>> tasks, Deadline deadline) {
  std::vector<Result<T>> results;
  for (auto& task : tasks) {
    bool is_done = co_await FirstOf(deadline, task);
    results.push_back(is_done ? task.result() : error("no answer in time"));
  }
  co_return results;
}

class Fleet final : public DeviceAccess, Upstream::Observer {
 public:
  using Observer = Upstream::Observer;

  // With `renames`, even a single upstream's devices get names and ids of ours, as labs' do.
  Fleet(const std::vector<Destination>& destinations, bool has_leases, bool renames);

  void observe(Observer* observer);
  void start();

  std::deque<LabUpstream>& upstreams() { return upstreams_; }
  const std::deque<LabUpstream>& upstreams() const { return upstreams_; }
  // The lab that is to join with the key of this fingerprint, or null.
  LabUpstream* joining_lab(std::string_view fingerprint);
  // Where requests go that name no device.
  LabUpstream& first();
  // Whether lists and selectors are ours to answer. Otherwise the one upstream answers them.
  bool keeps_list() const { return has_labs_ || has_leases_; }
  // Nothing while any upstream is up.
  std::optional<Error> outage() const;
  // Changes when our transport ids may have come to mean other devices.
  uint64_t epoch() const { return has_labs_ ? 0 : upstreams_.front().epoch(); }
  // Whether that has not happened since `epoch`, and is not about to.
  bool stands(uint64_t epoch) const {
    return has_labs_ || (epoch == this->epoch() && upstreams_.front().is_connected());
  }
  std::string version() const;
  // Fails if the one upstream is down. Labs only get a second after our start.
  Task<Status> wait_until_ready();
  // Waits while a job's lab is away. Any other client goes on at once.
  Task<> wait_for_lab_of(Client client);

  // In adb's order.
  const std::vector<DevicePtr>& list() const { return list_; }
  // One frame's text, which all who ask until the next change share.
  enum class Style { brief, full, for_link };
  using Listing = std::shared_ptr<const Result<std::string>>;
  Listing listing(const Client& client, Style style);
  Event changed;

  // These give nothing for a device that is not in the list.
  DevicePtr with_id(uint64_t id) const { return by_id_.contains(id) ? by_id_.at(id) : nullptr; }
  DevicePtr with_unique_serial(const std::string& serial) const {
    return by_serial_.count(serial) == 1 ? by_serial_.find(serial)->second : nullptr;
  }
  // What an upstream had when it was last up.
  const std::vector<DevicePtr>& last_seen(const LabUpstream& upstream) {
    return last_seen_[&upstream];
  }
  bool all_tried() const;

  Status check(const Client& client, const Device& device) const override;
  Status use(const Client& client, const DevicePtr& device) const override;
  Task<Status> wait_for(DevicePtr device) override;
  Task<Result<UpstreamConnection>> request(DevicePtr device, DeviceRequest request) override;
  void note_bad_reply(const DevicePtr& device) const override;
  // Nothing is sent once the client has lost the device, or the lease under which it asked.
  Task<Result<BufferedStream>> send(Client client, DevicePtr device,
                                    DeviceRequest request) override;
  OnEnd announce(BufferedStream& client, const Device& device,
                 std::string_view service) const override;

  using OnUse = std::function<void(const Client&, const Device&)>;
  void on_use(OnUse action) { on_use_ = std::move(action); }

  // For `run`, which answers announce().
  using Follow =
      std::function<OnEnd(BufferedStream& client, const Device&, std::string_view service)>;
  void follow_streams(Follow follow) { follow_ = std::move(follow); }

  Holds holds{changed};
  Outages outages{holds};
  PortPins pins;
  // Places a hold. A lease's also ends what others have open on the device.
  void hold(const DeviceKey& key, const Hold& hold);
  // As we list it, or would.
  std::string serial_of(const DeviceKey& key) const;
  // `rename` has the last word on the name that a device would get.
  using Rename = std::function<std::string(const DeviceKey&, std::string)>;
  void rename_by(Rename rename) { rename_ = std::move(rename); }
  void on_eviction(std::function<void(const Eviction&)> action) {
    evictors_.push_back(std::move(action));
  }
  void evict(const Eviction& eviction) const;

  // For a proxy that has us as its upstream. See LinkSession::probe.
  Task<Status> probe(std::string path);

 private:
  void devices_changed() override;
  std::string name_for(const LabUpstream& upstream, const std::string& serial) const;
  std::vector<DevicePtr> visible_to(const Client& client) const;
  std::string away_lines(const Client& client) const;

  bool has_labs_;  // or else `renames`: either way the devices' names and ids are ours
  bool has_leases_;
  std::deque<LabUpstream> upstreams_;
  uint64_t last_id_ = 0;
  Deadline start_end_{};

  std::vector<DevicePtr> list_;
  std::map<const LabUpstream*, std::vector<DevicePtr>> last_seen_;
  std::multimap<std::string, DevicePtr> by_serial_;
  std::map<uint64_t, DevicePtr> by_id_;
  uint64_t listed_holds_ = 0;                                  // their version in `listings_`
  std::map<std::pair<Style, std::string>, Listing> listings_;  // by view
  std::vector<std::function<void(const Eviction&)>> evictors_;
  OnUse on_use_;
  Rename rename_;
  Follow follow_;
  Timer unlisting_{[this] { devices_changed(); }};  // for the parked devices in `list_`
};

}  // namespace adbproxy
