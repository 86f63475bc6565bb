// Answers HTTP requests.
#pragma once

#include "proxy/status/report.h"

namespace adbproxy {

// /leases, for callers that have nothing installed. Such a lease belongs to an address.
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

class Web {
 public:
  // Pages from `origins` may read /status.
  Web(const Core& core, std::vector<std::string> origins, PortLookup port_of)
      : core_(core),
        origins_(std::move(origins)),
        port_of_(std::move(port_of)),
        lease_routes_(core, port_of_) {}

  Task<HttpResponse> respond(const HttpRequest& request, Ip peer, bool is_admin);
  // Only the routes that must work under any load.
  std::optional<HttpResponse> monitor(const HttpRequest& request) const;

 private:
  Status check_origin(const HttpRequest& request) const;
  Report report() const;
  Task<HttpResponse> page(const HttpRequest& request, Reader reader) const;
  HttpResponse status(const HttpRequest& request) const;

  Core core_;
  std::vector<std::string> origins_;
  PortLookup port_of_;
  LeaseRoutes lease_routes_;
  uint64_t started_ = now_ms();
};

}  // namespace adbproxy
