// /leases, for the page and for callers that have nothing installed.
#pragma once

#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/lab/common/http.h"
#include "proxy/lab/parts.h"
#include "proxy/lab/status/host_names.h"

namespace adbproxy {

Task<HttpResponse> answer_leases(const Parts& parts, HostNames& names, const HttpRequest& request,
                                 Ip peer, bool is_admin);

}  // namespace adbproxy
