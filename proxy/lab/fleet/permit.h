// A client's right to a device, as it was when the client asked.
#pragma once

#include <string>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/upstream/devices.h"

namespace adbproxy {

class Fleet;

// It ends when the client loses the device, or the lease under which it asked.
class Permit {
 public:
  // All must outlive it.
  Permit(Fleet& fleet, const Client& client, const Device& device);

  Status check() const;
  // Gives the stream if the permit outlasts its opening. A request can wait long inside a link, so
  // one that is given up is cancelled, and does not run when the network is back.
  Task<Result<BufferedStream>> wait_for(Task<Result<BufferedStream>> opening,
                                        const Patience& patience) const;

 private:
  Fleet& fleet_;
  const Client& client_;
  const Device& device_;
  std::string lease_;  // its id, or nothing
};

}  // namespace adbproxy
