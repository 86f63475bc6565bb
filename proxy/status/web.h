// Answers HTTP requests.
#pragma once

#include "proxy/status/report.h"

namespace adbproxy {

class Web {
 public:
  // Pages from `origins` may read /status.
  Web(const Core& core, std::vector<std::string> origins, PortLookup port_of)
      : core_(core), origins_(std::move(origins)), port_of_(std::move(port_of)) {}

  HttpResponse respond(const HttpRequest& request) const;

 private:
  Report report() const;
  HttpResponse page(const HttpRequest& request) const;
  HttpResponse status(const HttpRequest& request) const;

  Core core_;
  std::vector<std::string> origins_;
  PortLookup port_of_;
};

}  // namespace adbproxy
