// adb up to 34 exits with 0 when a shell's stream ends without the command's status.
#pragma once

#include "proxy/relay/relay.h"

namespace adbproxy {

// A layer that ends such a stream with status 255 and a line on its standard error. Null unless
// `service` speaks the shell protocol, and `reply`, the first bytes that it will take, accepts it.
std::unique_ptr<Layer> make_shell_layer(std::string_view service, std::string_view reply);

}  // namespace adbproxy
