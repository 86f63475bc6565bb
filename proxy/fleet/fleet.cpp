#include "proxy/fleet/fleet.h"

namespace adbproxy {

Task<Result<DevicePtr>> Fleet::find(Selector selector) {
  return upstream_.resolve(std::move(selector));
}

}  // namespace adbproxy
