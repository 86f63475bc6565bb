// The names under which a browser may ask for our pages. By DNS rebinding, any site can give a name
// of its own our address, and its scripts then count as ours.
#pragma once

#include <set>
#include <string>

#include "protocol/result.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/lab/common/http.h"

namespace adbproxy {

// The Host header in lower case, without its port.
std::string host_in(const HttpRequest& request);

class HostNames {
 public:
  explicit HostNames(const std::set<std::string, std::less<>>& origins) : origins_(origins) {}

  // Passes addresses, this host's own names, and the hosts of --origin.
  Task<Status> check(const HttpRequest& request);

 private:
  bool is_known(const std::string& host) const;
  Task<> find_full_name();

  const std::set<std::string, std::less<>>& origins_;
  std::string full_name_;  // as `hostname -f` gives it
  Event found_;
  Task<> lookup_;  // one at a time, however slow
};

}  // namespace adbproxy
