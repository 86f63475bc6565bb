// Requests about all devices, where the list is ours and not one server's.
#pragma once

#include "proxy/fleet/fleet.h"
#include "proxy/gate/gate.h"

namespace adbproxy {

// Each gives the last words for its client.
class Listing {
 public:
  using Answer = Task<Result<std::string>>;

  Listing(Fleet& fleet, Peer& client, bool for_link)
      : fleet_(fleet), client_(client), for_link_(for_link) {}

  static bool answers(const Request& request);
  Answer answer(const Request& request);

 private:
  Answer track(Fleet::Form form);
  Answer wait(const Request& request);
  Answer host_features();
  Task<bool> next_change();

  Fleet& fleet_;
  Peer& client_;
  bool for_link_;
  uint64_t epoch_ = 0;
};

}  // namespace adbproxy
