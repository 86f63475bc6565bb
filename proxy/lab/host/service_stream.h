// A client's stream to a device that we know, with the layers that its kind needs.
#pragma once

#include <string>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/parts.h"

namespace adbproxy {

class ServiceStream {
 public:
  // All must outlive it.
  ServiceStream(const Parts& parts, const Client& who, BufferedStream& client, Admission& admission)
      : parts_(parts), who_(who), client_(client), admission_(admission) {}

  // Takes the client and its admission, unless it fails. The client's further bytes wait until the
  // reply begins: the server would take any that came with the request for a part of it.
  Task<Status> open(DevicePtr device, Selector pick, std::string service);

 private:
  Task<std::string> accept_sync_early();
  Task<> fail_sync(std::string requests, Error cause);

  const Parts& parts_;
  const Client& who_;
  BufferedStream& client_;
  Admission& admission_;
};

}  // namespace adbproxy
