// All upstreams' devices as one list, and the one way to them.
#pragma once

#include <deque>

#include "protocol/selection.h"
#include "proxy/upstream/services.h"

namespace adbproxy {

class Fleet final : Upstream::Observer {
 public:
  using Observer = Upstream::Observer;

  explicit Fleet(const std::vector<Destination>& destinations);

  void observe(Observer* observer);
  void start();

  std::deque<Upstream>& upstreams() { return upstreams_; }
  const std::deque<Upstream>& upstreams() const { return upstreams_; }
  // Where requests go that name no device.
  Upstream& first() { return upstreams_.front(); }
  bool has_labs() const { return has_labs_; }
  // Whether lists and selectors are ours to answer. Otherwise the one upstream answers them.
  bool keeps_list() const { return has_labs_; }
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

  // In adb's order.
  const std::vector<DevicePtr>& list() const { return list_; }
  // One frame's text, which all who ask until the next change share.
  enum class Form { brief, full, for_link };
  using Listing = std::shared_ptr<const Result<std::string>>;
  Listing listing(Form form);
  Event changed;

  // The device that `selector` means now, in any state. Null if there is none.
  Result<DevicePtr> select(const Selector& selector) const;
  // The same, but it asks around before it fails.
  Task<Result<DevicePtr>> find_in_any_state(Selector selector);
  Task<Result<DevicePtr>> find(Selector selector);

  // For a proxy that has us as its upstream. See Upstream::probe.
  Task<Status> probe(std::string path);

 private:
  void devices_changed() override;
  std::string name_for(const Upstream& upstream, const DeviceInfo& info) const;
  Task<Result<DevicePtr>> ask_around(Selector selector);
  std::optional<Error> blame_outage(const Selector& selector) const;
  bool all_tried() const;

  bool has_labs_;
  std::deque<Upstream> upstreams_;
  uint64_t last_id_ = 0;
  Deadline start_end_{};

  std::vector<DevicePtr> list_;
  std::multimap<std::string, DevicePtr> by_serial_;
  std::map<uint64_t, DevicePtr> by_id_;
  std::map<const Upstream*, std::vector<DevicePtr>> last_seen_;  // while each was up
  std::map<Form, Listing> listings_;
};

}  // namespace adbproxy
