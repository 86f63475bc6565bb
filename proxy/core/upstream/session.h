// How an Upstream talks to whatever answers at its address.
#pragma once

#include <string_view>

#include "protocol/result.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"

namespace adbproxy {

// An adb server's is the ServerSession. A Session lasts as long as its Upstream, and is connected
// again after each loss.
class Session {
 public:
  virtual ~Session() = default;

  // Gives what Upstream::track_devices() does, once streams can be opened.
  virtual Task<Result<UpstreamConnection>> connect() = 0;
  // While it is connected. Returns only with a cause for giving it up.
  virtual Task<Error> watch();
  // After a loss, and after connect() has failed.
  virtual void disconnect(Devices& devices, const Error& cause) = 0;
  // Whether the adb server answers now.
  virtual Task<Status> ping() = 0;
  // Learns what it needs to know for a new list, which waits meanwhile.
  virtual Task<> prepare_for_list(std::string_view /*text*/) { co_return; }
  // Takes the text of a new device list.
  virtual void take_list(Devices& devices, std::string_view text) = 0;

  // A connection for one conversation, whose first request must follow at once.
  virtual Task<Result<UpstreamConnection>> open() = 0;
  // Makes a conversation our own, and not that of a client whom we pass on.
  virtual void sign(UpstreamConnection& /*call*/) const {}
  // Whether conversations arrive in the order in which they were opened.
  virtual bool keeps_order() const { return false; }
  // Whether it has just broken, and does not know yet whether that is an outage.
  virtual bool is_interrupted() const { return false; }

  // For the log, to follow "is up".
  virtual std::string_view remark() const { return {}; }
  // Why its streams were cut, once it is lost.
  virtual Error loss() const = 0;
};

}  // namespace adbproxy
