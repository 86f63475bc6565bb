// An upstream that may be an adb server or another adbproxy.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/link/dialer.h"
#include "proxy/lab/link/link_session.h"

namespace adbproxy {

class LabUpstream final : public Upstream {
 public:
  LabUpstream(Destination destination, std::optional<Devices::Naming> naming);
  ~LabUpstream() override { cancel(); }

  // For a job, before start(). It saves the round trips of finding out what answers, and leaves the
  // words for an outage to the job.
  void expect_proxy();

  const Destination& destination() const { return destination_; }
  // Its name among labs. Empty for the upstream of -u.
  const std::string& lab() const { return destination_.lab; }
  // Whether it was an adbproxy that we last reached.
  bool was_proxy() const { return reached_ == &link_; }
  bool is_linked() const { return link_.is_linked(); }
  bool can(std::string_view ability) const { return link_.can(ability); }
  // Its streams can be opened also while the upstream is stopped or down.
  LinkSession& link() { return link_; }

 private:
  Task<Status> choose_session() override;
  std::string title() const override;

  Destination destination_;
  LinkSession link_{*this, destination_};
};

// In the lab, every upstream is one.
inline LabUpstream* upstream_of(const Device& device) {
  return static_cast<LabUpstream*>(device.upstream);
}

}  // namespace adbproxy
