// The lab's end of links from other proxies. A link owns its reverses, and their connections wait
// here until its proxy claims them.
#pragma once

#include "proxy/rules/core.h"

namespace adbproxy {

class Links {
 public:
  explicit Links(const Core& core) : core_(core) {}

  // Makes `control` the link's control connection, in place of any that it had.
  Task<Status> open(std::string token, Client client, BufferedSocket& control,
                    Admission& admission);
  Result<OwnerPtr> find(const std::string& token) const;
  // Makes `claimant` the client's side of a waiting stream.
  Status claim(const std::string& token, BufferedSocket& claimant);
  void evict(const Eviction& eviction);

 private:
  class Link;
  struct Waiting {
    BufferedSocket stream;
    Admission admission;
    Event claimed{};
  };

  Task<> serve(std::string token, std::shared_ptr<Link> link);
  Task<> offer(Link& link, std::string target, BufferedSocket stream, Admission admission);
  void close(const std::string& token, std::string_view why);

  Core core_;
  uint64_t opened_ = 0;
  std::map<std::string, std::shared_ptr<Link>> links_;
  std::map<std::string, Waiting*> waiting_;
  TaskSet tasks_;
};

}  // namespace adbproxy
