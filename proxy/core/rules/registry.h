// Rules, which are forwards and reverses, and their owners.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "protocol/rule_command.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/gate/quota.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/rules/device_rules.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/devices.h"

namespace adbproxy {

struct Rule;

// Whom a rule belongs to. A rule is removed when its owner ends. Owners with the same name are the
// same.
class Owner : public Client {
 public:
  Owner(Client client, std::string unique_name)
      : Client(std::move(client)), name(std::move(unique_name)) {}
  virtual ~Owner() = default;

  // Whether this owner may have a reverse to `target`.
  virtual Status check_target(std::string_view /*target*/) const { return {}; }
  // Takes a connection that the device made to one of this owner's reverses.
  virtual void deliver(const Rule& rule, BufferedStream stream, Admission admission) = 0;
  // Someone else has taken the reverse's socket on the device, or the whole device.
  virtual void lost(const Rule& /*rule*/) {}

  const std::string name;
  bool ended = false;  // whoever sets it calls RuleRegistry::sweep()
};
using OwnerPtr = std::shared_ptr<Owner>;

struct Rule {
  enum class Kind { forward, reverse };
  enum class State { adding, active, removing };
  Kind kind;
  uint64_t number;
  OwnerPtr owner;
  DevicePtr device;
  std::string source;  // what listens: our port for a forward, the device's for a reverse
  std::string target;  // as the client typed it
  Quota::Slot slot;
  State state = State::adding;
  uint64_t place_in_list = number;  // a rebind keeps the old rule's, as in adb
  std::string_view evicted{};       // why it must go

  // Where its connections reach us. Forwards of the same port share them.
  std::vector<std::shared_ptr<Listener>> listeners{};
  std::string listener_address{};  // for the hook, which also runs after they have closed

  std::string device_target{};  // a reverse's target, as the device was told it
  uint64_t epoch = 0;           // Upstream::epoch() when the device took the reverse, or else 0

  bool active() const { return state == State::active; }
  const char* kind_name() const { return kind == Kind::forward ? "forward" : "reverse"; }
  // The two specs under adb's names: LOCAL is the client's side, and REMOTE the device's.
  const std::string& local() const { return kind == Kind::forward ? source : target; }
  const std::string& remote() const { return kind == Kind::forward ? target : source; }
  std::string text() const { return fmt::format("{} {} -> {}", kind_name(), source, target); }
};
using RulePtr = std::shared_ptr<Rule>;

// The one table of rules. It keeps them within the limits, runs the hook and writes the log, and
// ends each rule with its owner, its device or its owner's right to that device.
//
// A change waits for hooks and devices, so it holds a lock: that of the owner for a forward, and
// that of the device for a reverse.
class RuleRegistry final {
 public:
  using Lock = std::unique_ptr<KeyedMutex::Lock>;
  using Filter = std::function<bool(const Rule&)>;

  // An empty `hook` is none.
  RuleRegistry(Gate& gate, DeviceAccess& access, size_t max_rules, std::string hook);

  // Null if there is none.
  RulePtr find(uint64_t number) const {
    return rules_.contains(number) ? rules_.at(number) : nullptr;
  }
  // In the order in which adb would list them.
  std::vector<RulePtr> select(Rule::Kind kind, const Filter& wanted = &Rule::active) const;

  static std::string lock_name(const DevicePtr& device);
  // For a client's command, which gives up.
  Task<Result<Lock>> lock(std::string name, Patience patience);
  // For our own changes, which wait. The rule may be gone by then.
  Task<Lock> lock(const Rule& rule);

  // These need the lock. A rule starts as a draft, which counts against the limits, and is then
  // either activated or erased.
  Result<RulePtr> draft(Rule::Kind kind, OwnerPtr owner, DevicePtr device,
                        const RuleCommand& command);
  Task<Status> activate(RulePtr rule);
  void erase(Rule& rule);
  // Carries out a client's command to remove one or all of its `own` rules.
  Task<Status> remove_as_asked(const RuleCommand& command, std::vector<RulePtr> own,
                               Patience patience);
  // Ends a rule, and leaves its device alone.
  Task<> forget(RulePtr rule, std::string why);
  DeviceRules reverses_on(const DevicePtr& device, Patience patience) const;

  bool has_hook() const { return !hook_.empty(); }
  // Runs the hook before a rule takes effect, and gives what it printed.
  Task<Result<std::string>> hook_add(const Rule& rule) const { return run_hook("add", rule); }
  // Runs the hook after a rule has ended. Its failure changes nothing.
  Task<> hook_remove(const Rule& rule) const;
  static void log_change(const Rule& rule, std::string_view verb, std::string_view why = {});

  // Starts to remove the rules that have a reason to end.
  void sweep();
  void evict(const Eviction& eviction);
  // Removes an owner's reverses from all devices, and waits a short while for that.
  Task<> drop_reverses(std::string owner_name);
  // From now on there are no new rules, and those of `kind` end.
  void stop(Rule::Kind kind);
  // Waits until no change is under way.
  Task<> wait_until_idle(Deadline deadline) { return locks_.wait_until_idle(deadline); }

 private:
  // Empty if the rule can stay.
  std::string_view reason_to_end(const Rule& rule) const;
  Task<Status> remove(RulePtr rule, std::string_view why, Patience patience = kDeviceTime);
  Task<> lock_and_remove(RulePtr rule, std::string_view why);
  Task<Result<std::string>> run_hook(const char* event, const Rule& rule) const;

  Gate& gate_;
  DeviceAccess& access_;
  Quota quota_;
  std::string hook_;
  KeyedMutex locks_;
  std::map<uint64_t, RulePtr> rules_;  // by number
  uint64_t last_number_ = 0;
  std::set<Rule::Kind> stopped_;
  Event erased_;
  TaskSet tasks_;
};

}  // namespace adbproxy
