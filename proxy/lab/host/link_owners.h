// The lab's end of other proxies' control streams.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <string>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/rules/registry.h"
#include "proxy/lab/link/multiplexer.h"
#include "proxy/lab/parts.h"

namespace adbproxy {

// A link owns its reverses, and their connections wait here until its proxy claims them.
class LinkOwners {
 public:
  explicit LinkOwners(const Parts& parts) : parts_(parts) {}

  // Makes `control` the link's control stream, in place of any that it had.
  Task<Status> open(std::string token, Client client, BufferedStream& control,
                    Admission& admission);
  Result<OwnerPtr> find(const std::string& token) const;
  // Makes `claimant` the client's side of a waiting stream.
  Status claim(const std::string& token, BufferedStream& claimant);
  void evict(const Eviction& eviction);
  // For when we stop: what still runs on a device may dial a reverse.
  void close_those_without_reverses(const Error& cause);

 private:
  class LinkOwner;
  struct Waiting {
    BufferedStream stream;
    Admission admission;
    JobId job;
    Event claimed{};
  };

  Task<> serve(std::string token, std::shared_ptr<LinkOwner> link);
  Task<> offer(std::shared_ptr<LinkOwner> link, std::string target, JobId job,
               BufferedStream stream, Admission admission);
  void close(const std::string& token, const Error& cause);

  const Parts& parts_;
  uint64_t opened_ = 0;
  std::map<std::string, std::shared_ptr<LinkOwner>> links_;
  std::map<std::string, Waiting*> waiting_;
  TaskSet tasks_;
};

}  // namespace adbproxy
