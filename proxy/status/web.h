// Answers HTTP requests: the page, /status, /metrics and /healthz, and /leases for callers that
// have nothing installed.
#pragma once

#include "proxy/status/report.h"

namespace adbproxy {

class Web {
 public:
  // Pages from `origins` may read /status.
  Web(const Core& core, std::vector<std::string> origins)
      : core_(core), origins_(std::move(origins)) {}

  Task<HttpResponse> respond(const HttpRequest& request, Ip peer, bool is_admin);
  // Only the routes that must work under any load.
  std::optional<HttpResponse> monitor(const HttpRequest& request) const;

 private:
  Status check_origin(const HttpRequest& request) const;
  // HTTP has no connection for a lease to end with, so it belongs to an address, and has a term.
  Task<HttpResponse> change_lease(const HttpRequest& request, Ip caller, bool is_admin);
  Task<HttpResponse> create_lease(Form form, Ip caller, Duration term);
  HttpResponse describe(int status, const Lease& lease) const;
  Task<HttpResponse> page(const HttpRequest& request, Reader reader) const;

  const Core& core_;
  std::vector<std::string> origins_;
};

}  // namespace adbproxy
