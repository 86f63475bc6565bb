#include "proxy/status/web.h"

#include <algorithm>

#include "protocol/text.h"

namespace adbproxy {
namespace {

// The Host header without its port. It goes into a command for people to paste, so it must be tame.
std::string host_of(const HttpRequest& request) {
  std::string_view header = request.header("host");
  std::string host =
      lowercase(header.ends_with(']') ? header : header.substr(0, header.rfind(':')));
  bool tame = host.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789.-_:[]") == npos;
  return tame && !host.empty() ? host : "localhost";
}

}  // namespace

HttpResponse Web::respond(const HttpRequest& request) const {
  if (request.method != "GET" && request.method != "HEAD") {
    HttpResponse response = http_error(405, error("only GET and HEAD are served"));
    response.headers = "Allow: GET, HEAD\r\n";
    return response;
  }
  if (request.path == "/") return page(request);
  if (request.path == "/status") return status(request);
  if (request.path == "/metrics") {
    return {200, to_metrics(report()), "text/plain; version=0.0.4; charset=utf-8"};
  }
  if (request.path != "/healthz")
    return http_error(404, error("try /, /status, /metrics or /healthz"));
  auto outage = core_.fleet.outage();
  return outage ? http_error(503, *outage) : HttpResponse{200, "ok\n"};
}

Report Web::report() const {
  Report report{core_.fleet, core_.gate, {}, core_.forwards.rules(), core_.reverses.rules()};
  for (const DevicePtr& device : core_.fleet.list()) {
    report.devices.emplace_back(device, port_of_(device));
  }
  return report;
}

HttpResponse Web::page(const HttpRequest& request) const {
  if (!contains(request.header("accept"), "text/html")) {
    return {200, to_plain_text(report(), host_of(request))};
  }
  return {
      200, to_html(report(), host_of(request)), "text/html; charset=utf-8",
      "Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; img-src data:\r\n"};
}

HttpResponse Web::status(const HttpRequest& request) const {
  HttpResponse response{200, to_json(report()), "application/json", "Vary: Origin\r\n"};
  if (std::string_view origin = request.header("origin");
      std::ranges::count(origins_, origin) > 0) {
    response.headers += fmt::format("Access-Control-Allow-Origin: {}\r\n", origin);
  }
  return response;
}

}  // namespace adbproxy
