// Answers an HTTP request on a device port.
#pragma once

#include "proxy/device/login.h"

namespace adbproxy {

// True means that `peer` now speaks WebSocket. A refusal is sent and logged.
Task<bool> accept_websocket(BufferedSocket& peer, const Access& access, Gate& gate,
                            Admission& admission);

}  // namespace adbproxy
