// What the proxy is doing, as people and programs read it, and the HTTP routes that serve it.
#pragma once

#include <optional>
#include <string>

#include "protocol/http.h"
#include "proxy/fleet/fleet.h"
#include "proxy/lease/machine.h"
#include "proxy/lease/survey.h"
#include "proxy/loop/task.h"
#include "proxy/net/address.h"
#include "proxy/rules/core.h"

namespace adbproxy {

Task<HttpResponse> answer_http(const Core& core, const HttpRequest& request, Ip peer,
                               bool is_admin);
// Only the routes that must work under any load.
std::optional<HttpResponse> answer_monitor(const Core& core, const HttpRequest& request);

// The page offers each reader only what that reader may do.
struct Reader {
  std::string host;  // our name, as the reader knows it
  Ip address;
  bool is_admin;
};

// The rest only read the live tables.

// What a lease's holder is told over HTTP, and what /status shows of it.
std::string lease_json(const Core& core, const Lease& lease);
std::string status_json(const Core& core);
std::string metrics_text(const Core& core);
std::string page_html(const Core& core, const Survey& survey, const Reader& reader);
std::string page_text(const Core& core, const Survey& survey, const Reader& reader);
extern "C" const char adbproxy_page_js[];

// For `adbproxy devices`.
std::string devices_json(const Survey& survey, const Fleet& fleet);
std::string devices_text(const Survey& survey);

}  // namespace adbproxy
