// The user's own adb server, which `attach` asks as the adb command would.
#pragma once

#include <string>
#include <vector>

#include "protocol/device_list.h"
#include "protocol/result.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"

namespace adbproxy {

class UserServer {
 public:
  // Finds it by adb's variables, and runs `adb start-server` unless it answers. It must be a stock
  // server on this host. This comes before the rest.
  Task<Status> start();

  // Gives the connection after the request's OKAY.
  Task<Result<BufferedStream>> ask(std::string request) const;
  Task<Result<std::vector<DeviceInfo>>> devices() const;
  Task<Status> connect(std::string serial) const;
  // It is no failure if the server has no such device, or has gone.
  Task<> disconnect(std::string serial) const;

 private:
  Task<Result<std::string>> query(std::string request) const;

  Address address_;
};

}  // namespace adbproxy
