// Requests about all devices, where the list is ours and not one server's.
#pragma once

#include "proxy/fleet/resolver.h"
#include "proxy/gate/gate.h"

namespace adbproxy {

// Each gives the last words for its client.
class Listing {
 public:
  using Answer = Task<Result<std::string>>;

  Listing(Fleet& fleet, const Client& who, BufferedSocket& client)
      : fleet_(fleet), client_(client), who_(who) {}

  static bool answers(const Request& request);
  Answer answer(const Request& request);

 private:
  Answer track(Fleet::Style style);
  Answer wait(const Request& request);
  Answer host_features();
  Task<bool> next_change();

  Fleet& fleet_;
  BufferedSocket& client_;
  const Client& who_;
  uint64_t epoch_ = 0;
};

}  // namespace adbproxy
