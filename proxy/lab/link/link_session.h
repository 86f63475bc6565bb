// The session with another adbproxy: each conversation is a stream of one link.
#pragma once

#include <functional>
#include <list>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/session.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/link/dialer.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/link_caller.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {

// This process's name in the path of a probe.
inline const std::string kInstance = random_token();
// Both ends give a control stream up after this long without a ping.
constexpr Duration kLinkSilence = 30s;
// How long a lab may be away before its leased devices' commands fail: the minute for which a lease
// stands, and the time to link again.
constexpr Duration kOutageTime = 75s;

// The other proxy knows our reverses and leases by token(), which a control stream keeps alive.
class LinkSession final : public Session {
 public:
  // Both must outlive it.
  LinkSession(Upstream& upstream, const Destination& destination)
      : upstream_(upstream), destination_(destination), dialer_(destination, upstream.host()) {}

  Task<Result<UpstreamConnection>> connect() override;
  Task<Error> watch() override;
  void disconnect(Devices& devices, const Error& cause) override;
  Task<Status> ping() override;
  Task<> prepare_for_list(std::string_view text) override;
  void take_list(Devices& devices, std::string_view text) override;
  Task<Result<UpstreamConnection>> open() override;
  // The step also proves that the other proxy has not restarted, and so that a transport id still
  // means the same device.
  void sign(UpstreamConnection& call) const override;
  bool keeps_order() const override { return true; }
  bool is_interrupted() const override;
  std::string_view remark() const override { return ", linked to its adbproxy"; }
  Error loss() const override;

  const std::string& token() const { return token_; }
  // Whether it has answered our probe, and has not been lost since.
  bool is_linked() const { return !abilities_.empty(); }
  bool can(std::string_view ability) const { return list_has(abilities_, ability); }
  // Whether an adb server has answered in its place.
  bool was_refused_by_server() const;
  // Takes the link of a lab that joins. Fails if another lab is there, and alive.
  Task<Status> adopt(LinkPtr link);

  // Checks the way to the adb server. Unless `path`, the proxies so far, is empty, this also finds
  // a loop. An adbproxy gives its abilities, and an adb server an empty text.
  Task<Result<std::string>> probe(std::string path);
  // Adds what to do about it to a refusal of the other adbproxy.
  Error with_remedy(const Error& refusal) const;

  // Whether others may have us as their upstream while we have this one.
  bool may_be_in_loop = false;
  // The device list is asked for only once this has passed.
  std::function<Task<Status>()> before_listing;
  std::function<void(const LinkMessage&)> on_message;

 private:
  LinkPtr newest_link() const { return callers_.empty() ? joined_ : callers_.back()->link(); }
  Task<Status> open_control();
  Task<> follow_link();

  Upstream& upstream_;
  const Destination& destination_;
  Dialer dialer_;
  const std::string token_ = random_token();
  std::list<std::shared_ptr<LinkCaller>> callers_;  // the newest is last
  bool needs_new_link_ = false;                     // streams that are open keep the old one
  LinkPtr joined_;
  std::string abilities_;
  LinkPtr link_;  // that carries `control_`
  std::optional<UpstreamConnection> control_;
  bool is_link_away_ = false;
};

}  // namespace adbproxy
