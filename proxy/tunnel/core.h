// The parts that every front door works with.
#pragma once

#include "proxy/tunnel/forwards.h"
#include "proxy/tunnel/reverses.h"

namespace adbproxy {

struct Core {
  Gate& gate;
  Relays& relays;
  Fleet& fleet;
  Forwards& forwards;
  Reverses& reverses;
};

}  // namespace adbproxy
