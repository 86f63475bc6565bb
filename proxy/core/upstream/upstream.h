// Stays connected to an adb server, or to the next adbproxy on the way to one.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/host.h"
#include "proxy/core/net/tcp.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/server_session.h"
#include "proxy/lab/link/dialer.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/link_session.h"
#include "proxy/lab/link/other_proxy.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {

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

  // For a lab that joins. Fails if another is there, and alive.
  Task<Status> adopt(LinkPtr link);

  // Resolves its name again, and reconnects if the name has moved.
  void reload();

  const Host& host() const { return carrier_.dialer().host(); }
  const Destination& destination() const { return destination_; }
  const std::string& lab() const { return destination_.lab; }
  // For messages: its address, and its lab's name if it has one.
  const std::string& name() const { return name_; }
  const Devices& devices() const { return devices_; }

  // What it was when we last reached it. Both are null before that, and one of them after.
  const AdbServer* server() const { return std::get_if<AdbServer>(&peer_); }
  const OtherProxy* proxy() const { return std::get_if<OtherProxy>(&peer_); }
  bool was_proxy() const { return proxy() != nullptr; }
  bool is_linked() const { return proxy() != nullptr && proxy()->is_linked(); }
  bool can(std::string_view ability) const { return proxy() != nullptr && proxy()->can(ability); }
  // Whether our requests reach it in the order in which they were sent.
  bool keeps_order() const { return carrier_.uses_link(); }

  // Why it is not up, or nothing.
  const std::optional<Error>& outage() const { return outage_; }
  bool is_connected() const { return state_ == State::up || state_ == State::stalled; }
  bool was_tried() const { return state_ != State::untried; }
  // The server's, when we last connected.
  const std::optional<std::string>& version() const { return version_; }
  // Counts the times that we connected. What was learnt in an earlier epoch may be wrong.
  uint64_t epoch() const { return epoch_; }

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
  bool holds_back(const Device& device) const { return held_back_.contains(&device); }

  // While the upstream is down, these try it once more before they fail.
  Task<Status> wait_until_up();
  Task<Result<UpstreamConnection>> call();
  // To a stock server, the same. To an adbproxy, its requests are our link's own. With a `device`
  // that is leased, they also fail unless our link holds it there.
  Task<Result<UpstreamConnection>> own_call(const Device* device = nullptr);

  // Sends `request` on a connection of its own, and reads its OKAY and the text after that.
  Task<Result<std::string>> query(std::string request);

  // A connection for leases, which works while we are stopped and is not given up with the others.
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
  enum class State {
    untried,  // the first attempt to connect has yet to end
    down,
    up,
    stalled,  // it or the network does not answer, but its connections and devices stand
  };

  Task<Result<UpstreamConnection>> dial();
  Task<Result<UpstreamConnection>> dial_and_ask(std::string request, bool as_link);

  Task<> keep_connected();
  Task<Result<UpstreamConnection>> connect();
  Task<Result<Abilities>> find_out();
  Task<Result<UpstreamConnection>> connect_to_server();
  Task<Result<UpstreamConnection>> track_devices(bool as_link);
  void take_list(std::string text);
  Task<Error> stay_connected(UpstreamConnection& tracker);
  Task<Error> follow_proxy();
  Task<Error> follow_devices(UpstreamConnection& tracker);
  Task<> follow_link();
  Task<Error> check_health();
  Task<> beat();
  void disconnect(const Error& cause);
  void unlink();
  void enter(State state, std::optional<Error> outage);
  void announce_devices();

  Destination destination_;
  IsLeased is_leased_;
  std::string name_;
  bool shares_list_;  // with other upstreams
  Carrier carrier_;
  Devices devices_;
  std::string list_;  // as it last came
  std::vector<Observer*> observers_;
  const std::string link_token_ = random_token();

  State state_ = State::untried;
  std::optional<Error> outage_ = error("not connected yet");
  std::variant<std::monostate, AdbServer, OtherProxy> peer_;
  std::optional<std::string> version_;
  Expect expect_ = Expect::anything;
  bool doubts_name_ = false;
  bool has_new_address_ = false;
  bool doubts_leases_ = false;
  std::multiset<const Device*> held_back_;
  uint64_t epoch_ = 0;
  Route route_;  // of our sockets; a link follows its own

  Event wanted_;   // someone is waiting for an attempt
  Event settled_;  // an attempt has ended
  Event listed_;   // the device list has changed, or what wait_while_away() waits for
  Task<> task_;
};

}  // namespace adbproxy
