#include "proxy/lab/link/lab_upstream.h"

#include <fmt/format.h>

#include <functional>
#include <utility>

namespace adbproxy {

static std::string name_for_messages(const Destination& destination) {
  if (destination.lab.empty() || destination.joins) return destination.lab + destination.address;
  return fmt::format("{} ({})", destination.lab, destination.address);
}

LabUpstream::LabUpstream(Destination destination, std::optional<Devices::Naming> naming)
    : Upstream(name_for_messages(destination), destination.spec, naming),
      destination_(std::move(destination)) {
  link_.may_be_in_loop = naming.has_value();
  if (destination_.tls || destination_.joins) session_ = &link_;
}

void LabUpstream::expect_proxy() {
  session_ = &link_;
  link_.may_be_in_loop = false;
  logs_outages_ = false;
}

// What was an adbproxy is taken for one until an adb server refuses our link. Anything else is
// asked.
Task<Status> LabUpstream::choose_session() {
  if (session_ == &link_ && (destination_.tls || !link_.was_refused_by_server()))
    co_return Status{};
  session_ = &server_;
  if (Status found = co_await host().look_up(); !found) co_return unreachable(found.error());
  std::function attempt = [this] { return link_.probe(kInstance); };
  auto abilities = co_await host().try_each_address(attempt);
  if (!abilities) co_return abilities.error();
  if (!abilities->empty()) session_ = &link_;
  co_return Status{};
}

std::string LabUpstream::title() const {
  return was_proxy() || !lab().empty() ? "the lab " + name() : Upstream::title();
}

}  // namespace adbproxy
