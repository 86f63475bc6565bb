// /leases, for the page and for callers that have nothing installed.
#pragma once

#include "protocol/http.h"
#include "proxy/loop/task.h"
#include "proxy/net/address.h"
#include "proxy/rules/core.h"

namespace adbproxy {

Task<HttpResponse> answer_leases(const Core& core, const HttpRequest& request, Ip peer,
                                 bool is_admin);

}  // namespace adbproxy
