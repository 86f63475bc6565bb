#include "proxy/lab/status/web.h"

#include <algorithm>
#include <cstdint>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/requests.h"
#include "proxy/lab/status/filter.h"
#include "proxy/lab/status/lease_routes.h"
#include "proxy/lab/status/report.h"

namespace adbproxy {
namespace {

constexpr uint16_t kUsualPort = 5038;

// It goes into a command for people to paste, so it must be tame.
std::string host_of(const HttpRequest& request) {
  std::string host = host_in(request);
  bool tame = host.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789.-_:[]") == npos;
  return tame && !host.empty() ? host : "localhost";
}

uint16_t port_of(const HttpRequest& request) {
  std::string_view header = request.header("host");
  return parse_number<uint16_t>(header.substr(header.rfind(':') + 1)).value_or(kUsualPort);
}

Task<HttpResponse> page(const Parts& parts, const HttpRequest& request, Ip peer, bool is_admin) {
  Reader reader{host_of(request),
                port_of(request),
                peer.client(),
                is_admin,
                !parts.may_use || parts.may_use(peer),
                RowFilter::parse(Form::parse(request.query).get("filter"))};
  Survey survey = co_await take_survey(parts.fleet, parts.leases, parts.properties, kLabTime);
  if (!contains(request.header("accept"), "text/html"))
    co_return HttpResponse{200, page_text(parts, survey, reader)};
  // In another site's frame, its buttons could be clicked by a trick.
  co_return HttpResponse{
      200, page_html(parts, survey, reader), "text/html; charset=utf-8",
      "Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; img-src data:; "
      "script-src 'self'; connect-src 'self'; frame-ancestors 'none'\r\n"};
}

}  // namespace

Task<HttpResponse> WebRoutes::answer(const HttpRequest& request, Ip peer, bool is_admin) {
  if (request.path == "/leases" || request.path.starts_with("/leases/"))
    co_return co_await answer_leases(parts_, names_, request, peer, is_admin);
  if (request.method != "GET" && request.method != "HEAD")
    co_return http_error(405, error("only GET and HEAD are served here"), "Allow: GET, HEAD\r\n");
  if (request.path == "/" || request.path == "/status") {
    if (Status known = co_await names_.check(request); !known)
      co_return http_error(403, parts_.gate.refuse(Refusal::origin, peer.text(), known.error()));
  }
  if (request.path == "/") co_return co_await page(parts_, request, peer, is_admin);
  if (request.path == "/page.js") co_return HttpResponse{200, adbproxy_page_js, "text/javascript"};
  if (request.path == "/status" || request.path == "/metrics") co_await update_survey();
  if (request.path == "/status") {
    HttpResponse response{200, status_json(parts_, survey_), "application/json",
                          "Vary: Origin\r\n"};
    if (std::string_view origin = request.header("origin"); parts_.origins.contains(origin))
      response.headers += fmt::format("Access-Control-Allow-Origin: {}\r\n", origin);
    co_return response;
  }
  co_return monitor(request).value_or(
      http_error(404, error("try /, /status, /metrics or /healthz")));
}

std::optional<HttpResponse> WebRoutes::answer_at_once(const HttpRequest& request) {
  if (request.path == "/metrics" && updating_.done()) updating_ = update_survey();
  return monitor(request);
}

// With no lab to ask, this ends without a wait.
Task<> WebRoutes::update_survey() {
  auto grants = [](const LabUpstream& upstream) { return upstream.can(kLeaseAbility); };
  bool must_ask = std::ranges::any_of(parts_.fleet.upstreams(), grants);
  if (parts_.leases == nullptr && !must_ask) {
    survey_.reset();
    co_return;
  }
  if (!survey_) {  // until the first answer, all those labs count as silent
    survey_.emplace();
    for (const LabUpstream& lab : parts_.fleet.upstreams()) {
      if (grants(lab)) survey_->labs.push_back({lab.lab(), LabRow::State::silent, "", lab.name()});
    }
  }
  Duration patience = must_ask ? kLabTime : 0s;
  survey_ = co_await take_survey(parts_.fleet, parts_.leases, parts_.properties, patience);
}

std::optional<HttpResponse> WebRoutes::monitor(const HttpRequest& request) const {
  if (request.path == "/metrics")
    return HttpResponse{200, metrics_text(parts_, survey_),
                        "text/plain; version=0.0.4; charset=utf-8"};
  if (request.path != "/healthz") return std::nullopt;
  auto outage = parts_.fleet.outage();
  return outage ? http_error(503, *outage) : HttpResponse{200, "ok\n"};
}

}  // namespace adbproxy
