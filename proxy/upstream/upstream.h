// Stays connected to an adb server, or to the next adbproxy on the way to one.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/link.h"
#include "protocol/request.h"
#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/system.h"
#include "proxy/loop/task.h"
#include "proxy/net/address.h"
#include "proxy/net/buffered_stream.h"
#include "proxy/upstream/connection.h"
#include "proxy/upstream/devices.h"
#include "proxy/upstream/dialer.h"

namespace adbproxy {

// The oldest version of the adb server that we work with, and the one that we speak.
constexpr int kServerVersion = 41;
// Both ends of a link give it up after this long without a ping.
constexpr Duration kLinkSilence = 30s;
// This process's name in the path of a probe.
inline const std::string kInstance = random_token();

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

  using IsLeased = std::function<bool(const Device&)>;
  Upstream(Destination destination, std::optional<Devices::Naming> naming, IsLeased is_leased);

  // Observers must outlive the loop's last turn.
  void observe(Observer* observer) { observers_.push_back(observer); }
  // A job takes it for an adbproxy, which saves the round trips of finding that out first. It also
  // has its own words for an outage.
  enum class Expect { anything, proxy };
  // Connects, and reconnects until stop().
  void start(Expect expect = Expect::anything);
  void stop();
  bool is_stopped() const { return task_.done(); }

  // Resolves its name again, and reconnects if the name has moved.
  void reload();

  const Dialer& dialer() const { return dialer_; }
  const Destination& destination() const { return destination_; }
  const std::string& lab() const { return destination_.lab; }
  // For messages: its address, and its lab's name if it has one.
  const std::string& name() const { return name_; }
  const Devices& devices() const { return devices_; }
  // Why it is down, or nothing while it is up.
  const std::optional<Error>& outage() const { return outage_; }
  // The link's control connection, while it is another adbproxy and our link to it is open.
  const std::optional<UpstreamConnection>& link() const { return link_; }
  // Whether it is an adbproxy that we are linked to, or about to be.
  bool is_proxy() const { return abilities_.has_value(); }
  // The same, when we last reached it.
  bool was_proxy() const { return was_proxy_; }
  bool can(std::string_view ability) const { return abilities_ && list_has(*abilities_, ability); }
  // It may be so and yet be down, since a frozen one keeps its connections.
  bool is_connected() const { return connected_; }
  // Whether the first attempt to connect has ended.
  bool was_tried() const { return reported_; }
  // The server's, when we last connected.
  const std::optional<std::string>& version() const { return version_; }
  // Counts the times that we connected. What was learnt in an earlier epoch may be wrong.
  uint64_t epoch() const { return epoch_; }
  // Our address as the upstream sees it, NAT aside.
  const Ip& own_ip() const { return own_ip_; }

  // The file limit of its adb server. Only a server on this host has one that we know.
  const std::optional<size_t>& server_files() const { return server_files_; }

  // Whether requests for the device wait through our outages: its lab keeps it for its holder.
  bool awaits(const Device& device) const {
    return !device.gone() && !passed(device.awaited_until) && is_leased_(device);
  }
  // That wait. Restoring a reverse must not wait for itself, and so waits only `for_lab`.
  enum class Wait { for_lab, for_all };
  Task<> wait_while_away(const Device& device, Deadline deadline, Wait what);
  // Until its lab has said that they still stand, a request might reach a device that was lost.
  void doubt_leases(bool doubts);
  // Makes that wait go on while the result lives, which the device must outlive.
  std::shared_ptr<void> hold_back(const Device& device);

  // While the upstream is down, these try it once more before they fail.
  Task<Status> wait_until_up();
  Task<Result<UpstreamConnection>> call();
  // On a link, its requests are the link's own.
  Task<Result<UpstreamConnection>> own_call();

  // Sends `request` on a connection of its own, and reads its OKAY and the text after that.
  Task<Result<std::string>> query(std::string request);

  // A connection that does not depend on the link, and lasts through its outages.
  Task<Result<BufferedStream>> connect_alone();
  const std::string& link_token() const { return link_token_; }

  // Names the upstream in a failure to reach it. An answer of its own stays as it is.
  Error unreachable(const Error& cause) const;
  // Why its streams were cut, if it is gone.
  Error loss() const;
  // Adds what to do about it to a refusal of the other adbproxy.
  Error with_remedy(const Error& refusal) const;

  // Lets the server say which device `selector` means.
  Task<Result<DevicePtr>> resolve(Selector selector);

  // Waits a moment for the list to show what the server has now.
  Task<> catch_up();

  // Checks the way to the adb server. Unless `path`, the proxies so far, is empty, this also finds
  // a loop. An adbproxy gives its abilities, and a server nothing.
  using Abilities = std::optional<std::string>;
  Task<Result<Abilities>> probe(std::string path);

 private:
  Task<Result<UpstreamConnection>> dial();

  Task<> keep_connected();
  Task<Result<UpstreamConnection>> connect();
  Task<Result<UpstreamConnection>> open_link();
  void introduce(UpstreamConnection& call) const;
  Task<Error> follow_link();
  void take_list(std::string text);
  Task<Error> stay_connected(UpstreamConnection& tracker);
  Task<Error> follow_devices(UpstreamConnection& tracker);
  Task<Error> check_health();
  Task<> beat();
  bool has_moved() const;
  void disconnect(const Error& cause);
  void set_health(std::optional<Error> outage);
  void announce_devices();

  Destination destination_;
  IsLeased is_leased_;
  std::string name_;
  bool shares_list_;  // with other upstreams
  Dialer dialer_;
  Devices devices_;
  std::string list_;  // as it last came
  std::vector<Observer*> observers_;
  const std::string link_token_ = random_token();

  std::optional<Error> outage_ = error("not connected yet");
  Abilities abilities_;
  std::optional<UpstreamConnection> link_;
  std::optional<std::string> version_;
  Expect expect_ = Expect::anything;
  bool was_proxy_ = false;
  bool connected_ = false;
  bool reported_ = false;
  bool doubts_name_ = false;
  bool doubts_leases_ = false;
  std::multiset<const Device*> held_back_;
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
