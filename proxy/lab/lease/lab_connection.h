// The I/O of a lab behind us as a source of leases.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/parts.h"
#include "proxy/lab/lease/remote_lab.h"
#include "proxy/lab/link/channel.h"

namespace adbproxy {

// Keeps the lease connection to a lab open while there are leases to speak for. It does not depend
// on the link, so a waiting job needs no other.
class LabConnection final : public RemoteLab {
 public:
  LabConnection(LeaseParts& parts, Upstream& proxy, Role role);

  // Waits until the lab has confirmed each end.
  Task<> flush(Deadline deadline);

 private:
  void wake() override { sending_.start(after(0ms)); }
  void speak();
  void send_messages();
  Task<> keep_open();
  Task<Status> open();
  Task<Error> converse();
  LeaseStatus status_after(const Error& failure);

  std::unique_ptr<Channel> channel_;
  std::unique_ptr<Channel> silent_;        // closing it would tell the lab that we have died
  Deadline busy_until_ = Deadline::never;  // set by the first failure since the lab last spoke
  std::optional<std::string> unanswered_;  // what we have sent, until the lab says OKAY
  Event heard_;
  Timer sending_{[this] { speak(); }};
  Task<> task_;
};

}  // namespace adbproxy
