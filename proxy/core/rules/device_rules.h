// Changes the reverses on a device without ever aborting the adb server.
//
// The adb server records source -> target for each reverse request that it passes on, and aborts if
// the device opens a target that is not recorded. A rebind or a removal changes the record before
// the device hears of it. So we first pin the target: we send a dummy reverse from
// `adbproxy-hold-TARGET`, which the device refuses and the server records. The pin goes once
// nothing leads to the target.
//
// add() and remove() need the device's lock.
#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/result.h"
#include "protocol/rule_command.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/devices.h"

namespace adbproxy {

class DeviceRules {
 public:
  // `ours` are the rules that we made. They stand in for the list of a device before Android 7,
  // since Android 5's adbd crashes when it is asked for one.
  DeviceRules(DeviceAccess& access, DevicePtr device, Patience patience, const RuleList& ours = {});

  // What the device calls the socket that was asked for as `source`, if it names no port.
  std::string spelling_of(const std::string& source) const;

  Task<Result<RuleList>> list();
  // Gives the port that the device opened, if it names one. Even without `rebind` it replaces a
  // rule whose target `is_abandoned`.
  Task<Result<std::string>> add(RuleCommand command,
                                std::function<bool(std::string_view)> is_abandoned = {});
  // Spares a socket that has since been pointed at another target.
  Task<Status> remove(std::string source, std::string target);

  // The outer failure leaves the outcome unknown. The inner one is the device's refusal.
  using Answer = Result<Result<std::string>>;

  // From a conversation that has sent `command`.
  static Task<Answer> read_answer(UpstreamConnection& call, const RuleCommand& command,
                                  Patience patience);

 private:
  Task<Answer> send(RuleCommand command);
  Task<Answer> remove_source(std::string source) {
    return send({RuleCommand::Verb::remove, std::move(source)});
  }
  // Keeps `target` in the server's table, until unpin() finds that nothing leads to it.
  Task<Status> pin(std::string target);
  Task<> unpin(std::string target);

  DeviceAccess& access_;
  DevicePtr device_;
  Patience patience_;
  bool guards_server_;  // or else our upstream does, being no adb server itself
  RuleList ours_;
};

}  // namespace adbproxy
