// The one way to a device.
#pragma once

#include "proxy/upstream/services.h"

namespace adbproxy {

class Fleet {
 public:
  using Observer = Upstream::Observer;

  explicit Fleet(Dialer dialer) : upstream_(std::move(dialer)) {}

  void observe(Observer* observer) { upstream_.observe(observer); }
  void start() { upstream_.start(); }

  // Where requests go that name no device.
  Upstream& first() { return upstream_; }
  std::vector<DevicePtr> list() const { return upstream_.devices().list(); }

  // The online device that `selector` means.
  Task<Result<DevicePtr>> find(Selector selector);

 private:
  Upstream upstream_;
};

}  // namespace adbproxy
