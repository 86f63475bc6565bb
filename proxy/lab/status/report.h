// What the proxy is doing, as people and programs read it.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "protocol/result.h"
#include "proxy/core/net/address.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/survey.h"
#include "proxy/lab/parts.h"
#include "proxy/lab/status/filter.h"

namespace adbproxy {

// The page offers each reader only what that reader may do.
struct Reader {
  std::string host;  // our name and port, as the reader knows them
  uint16_t port;
  Ip address;
  bool is_admin;
  bool may_use;  // or else only look
  Result<RowFilter> filter;
};

// What a lease's holder is told over HTTP, and what /status shows of it.
std::string lease_json(const Parts& parts, const Lease& lease);
// These two get no survey unless leases are granted here or behind us.
std::string status_json(const Parts& parts, const std::optional<Survey>& taken);
std::string metrics_text(const Parts& parts, const std::optional<Survey>& survey);
std::string page_html(const Parts& parts, const Survey& survey, const Reader& reader);
std::string page_text(const Parts& parts, const Survey& survey, const Reader& reader);
extern "C" const char adbproxy_page_js[];

// For `adbproxy devices`.
std::string devices_json(const Survey& survey, const Fleet& fleet);
std::string devices_text(const Survey& survey);

}  // namespace adbproxy
