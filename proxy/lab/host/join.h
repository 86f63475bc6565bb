// --join: a lab dials its hub, and serves it over that link.
#pragma once

#include <string>

#include "proxy/core/loop/task.h"
#include "proxy/lab/host/lab_server.h"
#include "proxy/lab/link/dialer.h"

namespace adbproxy {

// The name of the hub's key, as a Client has it. All spellings of its fingerprint give the same.
std::string key_of_hub(const Destination& hub);

// Keeps `server` joined for as long as it runs. `own_fingerprint` is for the advice after a
// refusal.
Task<> stay_joined(LabServer& server, Destination hub, std::string own_fingerprint);

}  // namespace adbproxy
