// Everything that stands on one upstream. Each front door is given one.
#pragma once

#include "proxy/tunnel/forwards.h"
#include "proxy/tunnel/reverses.h"

namespace adbproxy {

struct Lab {
  Gate& gate;
  Relays& relays;
  Upstream& upstream;
  Forwards& forwards;
  Reverses& reverses;
};

}  // namespace adbproxy
