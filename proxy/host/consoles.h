// Opens the consoles of emulators, for those who may use them.
#pragma once

#include "proxy/loop/watched_file.h"
#include "proxy/rules/core.h"

namespace adbproxy {

// Whether an upstream is an adb server on this host, so that its emulators' consoles are too.
bool is_own_server(const Upstream& upstream);

// The proxy beside the emulator logs in and filters the commands, so the token never leaves that
// host and no client can go round the filter. Every other proxy only passes the stream on.
class Consoles {
 public:
  explicit Consoles(const Core& core) : core_(core) {}

  // Until then, the consoles on this host stay closed.
  Status use_token_file(std::string path);
  std::optional<WatchedFile> token_file;

  // The stream begins with the greeting. `admission` is that of the client's connection.
  Task<Result<BufferedSocket>> open(Client client, DevicePtr device, Admission& admission);

 private:
  Task<Result<BufferedSocket>> log_in(uint16_t port) const;

  const Core& core_;
  std::string token_;
  TaskSet filters_;
};

}  // namespace adbproxy
