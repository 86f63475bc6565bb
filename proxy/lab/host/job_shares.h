// Gives each job on a link its share. Behind a hub all jobs are one client, and only their devices
// tell them apart. A conversation that is not on a link always passes.
#pragma once

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/server/conversation.h"
#include "proxy/core/upstream/devices.h"

namespace adbproxy {

// Before a request to the host, of which only those count that can last.
Status take_share(Conversation& conversation, const Request& request);
// Before a stream to a device, while the client's stream has no layer yet.
Status take_share(Conversation& conversation, const Device& device);

}  // namespace adbproxy
