// Answers HTTP requests: the page, /status, /metrics, /healthz and /leases.
#pragma once

#include <optional>

#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/lab/common/http.h"
#include "proxy/lab/lease/survey.h"
#include "proxy/lab/parts.h"
#include "proxy/lab/status/host_names.h"

namespace adbproxy {

class WebRoutes {
 public:
  explicit WebRoutes(const Parts& parts) : parts_(parts) {}

  Task<HttpResponse> answer(const HttpRequest& request, Ip peer, bool is_admin);
  // Only the routes that must work under any load. It cannot wait, so what /metrics says of the
  // labs behind us is what they had told by the request before.
  std::optional<HttpResponse> answer_at_once(const HttpRequest& request);

 private:
  Task<> update_survey();
  std::optional<HttpResponse> monitor(const HttpRequest& request) const;

  const Parts& parts_;
  HostNames names_{parts_.origins};
  std::optional<Survey> survey_;  // while leases are granted here or behind us
  Task<> updating_;
};

}  // namespace adbproxy
