// The lab's end of a lease connection, and of a survey.
#pragma once

#include "proxy/rules/core.h"

namespace adbproxy {

// Serves the leases of `holder` for as long as it stays.
Task<> serve_leases(Leases& leases, Client holder, BufferedSocket connection);

// The reply to a request for a survey.
Task<std::string> survey_reply(const Core& core);

}  // namespace adbproxy
