// Brings the connections to one upstream: each as a socket of its own, or as a stream of one link.
#pragma once

#include <list>
#include <utility>

#include "protocol/result.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/lab/link/dialer.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/link_caller.h"

namespace adbproxy {

class Carrier {
 public:
  explicit Carrier(const Destination& destination)
      : dialer_(destination), joins_(destination.joins), uses_link_(joins_) {}

  Dialer& dialer() { return dialer_; }
  const Dialer& dialer() const { return dialer_; }

  // From now on, until the upstream turns out not to know one, which
  // cuts the streams that were opened meanwhile.
  void use_link();
  bool uses_link() const;
  // The one that new streams use. Null if there is none yet.
  LinkPtr link() const { return callers_.empty() ? joined_ : callers_.back().link(); }
  // The link that a joining lab has made.
  void adopt(LinkPtr link) { joined_ = std::move(link); }
  // New streams get a new link. Those that are open keep theirs.
  void renew_link() { is_stale_ = true; }

  // A socket may still fail at its first write, which must follow at once.
  Task<Result<BufferedStream>> open();
  // The same for whoever does not follow the upstream's health. It tries all addresses.
  Task<Result<BufferedStream>> open_afresh();

 private:
  bool is_refused() const;

  Dialer dialer_;
  bool joins_;
  bool uses_link_;
  LinkPtr joined_;
  bool is_stale_ = false;
  std::list<LinkCaller> callers_;  // the newest is last
};

}  // namespace adbproxy
