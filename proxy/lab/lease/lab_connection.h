// The I/O of a lab behind us as a source of leases.
#pragma once

#include <memory>
#include <string>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/fleet/outages.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/parts.h"
#include "proxy/lab/lease/remote_lab.h"
#include "proxy/lab/lease/store.h"
#include "proxy/lab/link/channel.h"
#include "proxy/lab/link/lab_upstream.h"

namespace adbproxy {

// Keeps the lease connection to a lab open while there are leases to speak for. It is a stream
// of the link, and the only one that a waiting job needs.
class LabConnection final : public RemoteLab {
 public:
  LabConnection(LeaseParts& parts, LabUpstream& proxy, Role role);

  // Waits until the lab has confirmed each end.
  Task<> flush(Deadline deadline);

 private:
  void wake() override { sending_.start(after(0ms)); }
  void confirmed(bool are_all) override { outages_.set_leases_confirmed(*upstream, are_all); }
  void keep(const std::string& token, const Form& record) override;
  void speak();
  void send_messages();
  Task<> keep_open();
  Task<Status> open();
  Task<Error> converse();
  LeaseStatus status_after(const Error& failure);

  Outages& outages_;
  LeaseStore& store_;
  std::unique_ptr<Channel> channel_;
  std::unique_ptr<Channel> silent_;        // closing it would tell the lab that we have died
  Deadline busy_until_ = Deadline::never;  // set by the first failure since the lab last spoke
  Event heard_;
  Timer sending_{[this] { speak(); }};
  Task<> task_;
};

}  // namespace adbproxy
