// What is particular to an upstream that is an adbproxy: its abilities, and the control connection
// by which it knows our reverses and devices.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {

constexpr Duration kHeartbeat = 5s;
// Both ends give a control connection up after this long without a ping.
constexpr Duration kLinkSilence = 30s;

class OtherProxy {
 public:
  bool can(std::string_view ability) const { return list_has(abilities_, ability); }
  // As it last answered a probe. Empty while we are neither linked to it nor about to be.
  const std::string& abilities() const { return abilities_; }
  void learn_abilities(std::string abilities) { abilities_ = std::move(abilities); }

  bool is_linked() const { return control_.has_value(); }
  void link(UpstreamConnection control) { control_.emplace(std::move(control)); }
  void unlink();
  // Pings it and hands on its messages, until the control connection fails.
  Task<Error> follow(std::function<void(const LinkMessage&)> on_message);

 private:
  std::string abilities_;
  std::optional<UpstreamConnection> control_;
};

}  // namespace adbproxy
