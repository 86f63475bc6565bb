// What a pool's entry means to those who are told of it.
#pragma once

#include "proxy/lab/fleet/device_status.h"
#include "proxy/lab/lease/pool_state.h"

namespace adbproxy {

DeviceStatus status_of(const PoolEntry& entry);

}  // namespace adbproxy
