// Stays connected to an adb server, or to the next adbproxy on the way to one.
#pragma once

#include <optional>

#include "proxy/loop/sync.h"
#include "proxy/upstream/devices.h"
#include "proxy/upstream/dialer.h"
#include "proxy/upstream/link.h"

namespace adbproxy {

class Upstream {
 public:
  class Observer {
   public:
    virtual void connected(Upstream& /*upstream*/) {}
    virtual void devices_changed() {}
    virtual void link_message(const Upstream& /*from*/, const LinkMessage& /*message*/) {}

   protected:
    ~Observer() = default;
  };

  explicit Upstream(Dialer dialer) : dialer_(std::move(dialer)) {}

  // Observers must outlive the loop's last turn.
  void observe(Observer* observer) { observers_.push_back(observer); }
  // Connects, and reconnects for ever.
  void start() { task_ = keep_connected(); }

  // Resolves its name again, and reconnects if the name has moved.
  void reload();

  const Dialer& dialer() const { return dialer_; }
  const std::string& name() const { return dialer_.name(); }
  const Devices& devices() const { return devices_; }
  // Why it is down, or nothing while it is up.
  const std::optional<Error>& outage() const { return outage_; }
  // Set while it is another adbproxy, and our link to it is open.
  const std::optional<Link>& link() const { return link_; }
  // Counts the times that we connected. What was learnt in an earlier epoch may be wrong.
  uint64_t epoch() const { return epoch_; }
  // Our address as the upstream sees it, NAT aside.
  const Ip& own_ip() const { return own_ip_; }

  // The file limit of its adb server. Only a server on this host has one that we know.
  const std::optional<size_t>& server_files() const { return server_files_; }

  // While the upstream is down, these try it once more before they fail.
  Task<Status> wait_until_up();
  Task<Result<Call>> call();

  // Lets the server say which device `selector` means.
  Task<Result<DevicePtr>> resolve(Selector selector);

  // Checks the way to the adb server for the proxies in `path`. True means that the next hop is an
  // adbproxy.
  Task<Result<bool>> probe(std::string path);

 private:
  Result<Call> dial();
  Task<Result<std::string>> query(std::string request);

  Task<> keep_connected();
  Task<Result<Call>> connect();
  Task<Result<bool>> find_working_address();
  Task<Error> stay_connected(Call& tracker);
  Task<Error> follow_devices(Call& tracker);
  Task<Error> check_health();
  Task<> beat();
  bool has_moved() const;
  void disconnect(const Error& cause);
  void set_health(std::optional<Error> outage);
  void announce_devices();

  Dialer dialer_;
  Devices devices_{this};
  std::vector<Observer*> observers_;
  const std::string instance_ = random_token();  // names us in probes
  const std::string link_token_ = random_token();

  std::optional<Error> outage_ = error("not connected yet");
  std::optional<Link> link_;
  bool reported_ = false;
  bool doubts_name_ = false;
  uint64_t epoch_ = 0;
  Ip own_ip_;
  std::optional<Ip> route_;  // our source address when we connected, unless that is loopback
  std::optional<size_t> server_files_;

  Event wanted_;   // someone is waiting for an attempt
  Event settled_;  // an attempt has ended
  Event listed_;   // the device list has changed
  Task<> task_;
};

}  // namespace adbproxy
