// The parts that every front door works with.
#pragma once

#include "proxy/lease/leases.h"
#include "proxy/relay/cache.h"
#include "proxy/rules/forwards.h"
#include "proxy/rules/reverses.h"

namespace adbproxy {

struct Core {
  Gate& gate;
  Relays& relays;
  Fleet& fleet;
  RuleRegistry& rules;
  Forwards& forwards;
  Reverses& reverses;
  PropertyReader& properties;
  Leases* leases;  // null unless we grant any
  Cache* cache;    // may be null
};

}  // namespace adbproxy
