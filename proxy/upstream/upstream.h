// Our client of the adb server, or of the next adbproxy on the way to it.
#pragma once

#include <functional>
#include <list>
#include <optional>

#include "protocol/link.h"
#include "proxy/loop/sync.h"
#include "proxy/upstream/call.h"
#include "proxy/upstream/devices.h"
#include "proxy/upstream/dialer.h"

namespace adbproxy {

// Both ends of a link give it up after this long without a ping.
constexpr Duration kLinkSilence = 30s;

// Requests are in upstream.cpp. Staying connected is in session.cpp.
class Upstream {
 public:
  class Observer {
   public:
    virtual void connected() {}
    virtual void devices_changed() {}
    virtual void link_opened() {}
    virtual void link_message(const LinkMessage& /*message*/) {}

   protected:
    ~Observer() = default;
  };

  explicit Upstream(Dialer dialer) : dialer_(std::move(dialer)) {}

  // Observers must outlive the loop's last turn.
  void observe(Observer* observer) { observers_.push_back(observer); }
  // Connects, and reconnects for ever.
  void start() { task_ = keep_connected(); }

  Dialer& dialer() { return dialer_; }
  const std::string& name() const { return dialer_.name(); }
  const Devices& devices() const { return devices_; }
  // Why it is down, or nothing while it is up.
  const std::optional<Error>& outage() const { return outage_; }
  // Whether it is another adbproxy, and our link to it is open.
  bool linked() const { return linked_; }
  // The server's version. It is remembered only on a link, which ends when the server does.
  const std::optional<std::string>& version() const { return version_; }
  // Counts the times that we connected. What was learnt in an earlier session may be wrong.
  uint64_t epoch() const { return epoch_; }
  // Our address as the upstream sees it, NAT aside.
  const Ip& own_ip() const { return own_ip_; }

  // While the upstream is down, these try it once more before they fail.
  Task<Status> wait_until_up();
  Task<Result<Call>> call();
  // A call whose next request goes to `device`.
  Task<Result<Call>> call_device(DevicePtr device);

  // Lets the server say which device `selector` means.
  Task<Result<DevicePtr>> resolve(Selector selector);
  Task<Result<std::string>> features(DevicePtr device);
  // Fails for a service string that would be too long for the device, which aborts the server.
  Task<Status> check_length(DevicePtr device, size_t service_size);
  Task<Result<Peer>> open_service(DevicePtr device, std::string service);

  // Checks the way to the adb server for the proxies in `path`. True means that the next hop is an
  // adbproxy.
  Task<Result<bool>> probe(std::string path);

 private:
  Result<Call> dial();

  Task<> keep_connected();
  Task<> stay_connected();
  Task<Result<bool>> find_working_address();
  Task<Result<Call>> open_link();
  Task<Result<Call>> open_tracker(bool over_link);
  Task<> follow_devices(Call& tracker);
  Task<> follow_link(Call& control);
  void disconnect(const Error& cause);
  void set_health(std::optional<Error> outage);
  void announce_devices();

  Dialer dialer_;
  Devices devices_;
  std::vector<Observer*> observers_;
  const std::string instance_ = random_token();  // names us in probes
  const std::string link_token_ = random_token();

  std::optional<Error> outage_ = error("not connected yet");
  bool connected_ = false;
  bool linked_ = false;
  bool reported_ = false;
  uint64_t epoch_ = 0;
  std::optional<std::string> version_;
  Ip own_ip_;

  Event wanted_;   // someone is waiting for an attempt
  Event settled_;  // an attempt has ended
  Event listed_;   // the device list has changed
  Task<> task_;
};

}  // namespace adbproxy
