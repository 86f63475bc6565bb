// Answers HTTP requests.
#pragma once

#include "proxy/status/lease_routes.h"

namespace adbproxy {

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
