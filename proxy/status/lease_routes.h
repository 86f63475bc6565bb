// /leases, for callers that have nothing installed. Such a lease belongs to an address.
#pragma once

#include "proxy/status/report.h"

namespace adbproxy {

class LeaseRoutes {
 public:
  LeaseRoutes(const Core& core, PortLookup port_of) : core_(core), port_of_(std::move(port_of)) {}

  Task<HttpResponse> respond(const HttpRequest& request, Ip caller, bool is_admin);

 private:
  Task<HttpResponse> create(Form form, Ip caller, Duration term);
  HttpResponse describe(int status, const Lease& lease) const;

  Core core_;
  PortLookup port_of_;
};

}  // namespace adbproxy
