// Where a job's processes arrive when they dial 5037, as many tools do that know no other port.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "proxy/core/net/listener.h"
#include "proxy/lab/job/redirect.h"

namespace adbproxy {

class JobPort {
 public:
  // Opens a private port for the job's guard to redirect to, or 5037 itself where no guard can.
  // It opens nothing if 5037 is among `listening`, which are the addresses of -l.
  Status open(const std::vector<SocketSpec>& listening, const Listener::OnAccept& serve);

  uint16_t number() const {
    return listeners_.empty() ? kAdbPort : listeners_[0]->address().port();
  }
  bool is_redirected() const { return number() != kAdbPort; }

 private:
  Status listen(uint16_t port, const Listener::OnAccept& serve);

  std::vector<std::unique_ptr<Listener>> listeners_;
};

}  // namespace adbproxy
