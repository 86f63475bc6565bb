// Rules and their owners, and what forwards and reverses have in common: limits, order, the hook
// and the log.
#pragma once

#include <memory>
#include <string>

#include "protocol/rule_command.h"
#include "proxy/fleet/fleet.h"
#include "proxy/gate/gate.h"
#include "proxy/upstream/devices.h"

namespace adbproxy {

struct Rule;

// A client address, a link or a device-port connection. Owners with the same name are the same.
class Owner : public Client {
 public:
  Owner(Client client, std::string unique_name)
      : Client(std::move(client)), name(std::move(unique_name)) {}
  virtual ~Owner() = default;

  // Whether this owner may have a reverse to `target`.
  virtual Status check_target(std::string_view /*target*/) const { return {}; }
  // Takes a connection that the device made to one of this owner's reverses.
  virtual void deliver(const Rule& rule, BufferedSocket stream, Admission admission) = 0;
  // Someone else has taken the reverse's socket on the device.
  virtual void lost(const Rule& /*rule*/) {}

  const std::string name;
  bool ended = false;
};
using OwnerPtr = std::shared_ptr<Owner>;

struct Rule {
  enum class Kind { forward, reverse };
  Kind kind;
  uint64_t number;
  OwnerPtr owner;
  DevicePtr device;
  std::string source;    // the socket that listens: the client's for a forward, else the device's
  std::string target;    // as the client typed it
  std::string listener;  // our own; empty for a reverse that arrives over a link
  Quota::Slot slot;
  uint64_t place_in_list = number;  // a rebind keeps the old rule's, as in adb
  std::string_view evicted{};       // why it must go

  const char* kind_name() const { return kind == Kind::forward ? "forward" : "reverse"; }
  // The two specs under adb's names: LOCAL is the client's side, and REMOTE the device's.
  const std::string& local() const { return kind == Kind::forward ? source : target; }
  const std::string& remote() const { return kind == Kind::forward ? target : source; }
  std::string text() const { return fmt::format("{} {} -> {}", kind_name(), source, target); }
};

class RuleRegistry {
 public:
  // An empty `hook` is none.
  RuleRegistry(Gate& gate, Fleet& fleet, size_t max_rules, std::string hook);

  // A rule that counts against the limits, but does nothing yet.
  Result<Rule> draft(Rule::Kind kind, OwnerPtr owner, DevicePtr device, const RuleCommand& command);

  bool has_hook() const { return !hook_.empty(); }
  // Runs the hook before a rule takes effect, and gives what it printed.
  Task<Result<std::string>> hook_add(const Rule& rule);
  // Runs the hook after a rule has ended. Its failure changes nothing.
  Task<> hook_remove(const Rule& rule);

  static void log_added(const Rule& rule);
  static void log_removed(const Rule& rule, std::string_view why);
  // Why a rule cannot stay, or nothing.
  std::string_view reason_to_end(const Rule& rule) const;

  // Changes to the same thing take turns.
  Task<Result<std::unique_ptr<KeyedMutex::Lock>>> client_turn(std::string key, Patience patience);
  Task<std::unique_ptr<KeyedMutex::Lock>> own_turn(std::string key) {
    return turns_.take(std::move(key));
  }

  // From now on there are no new rules, and the others have a reason to end.
  void stop() { stopping_ = true; }
  bool idle() const { return turns_.idle(); }

 private:
  Gate& gate_;
  Fleet& fleet_;
  Quota rules_;
  std::string hook_;
  KeyedMutex turns_;
  uint64_t last_number_ = 0;
  bool stopping_ = false;
};

}  // namespace adbproxy
