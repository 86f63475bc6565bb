// Answers HTTP requests: the page, /status, /metrics and /healthz, and /leases for callers that
// have nothing installed.
#include <algorithm>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "protocol/form.h"
#include "protocol/http.h"
#include "protocol/lease.h"
#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/fleet/fleet.h"
#include "proxy/gate/client.h"
#include "proxy/gate/gate.h"
#include "proxy/lease/leases.h"
#include "proxy/lease/machine.h"
#include "proxy/lease/survey.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/system.h"
#include "proxy/loop/task.h"
#include "proxy/net/address.h"
#include "proxy/rules/core.h"
#include "proxy/status/report.h"
#include "proxy/upstream/connection.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxLeasesByHttp = 32;  // for one address, since nothing but time ends them

// A misspelt field would silently get the wrong device.
Result<Form> form_in(const HttpRequest& request) {
  std::string type = lowercase(request.header("content-type"));
  if (!request.body.empty() && (contains(type, "json") || contains(type, "multipart")))
    return error("send a URL-encoded form, as `curl -d` does");
  // A Form would drop what has no =, such as JSON under curl's usual type.
  std::string text = fmt::format("{}&{}", request.query, trim(request.body));
  for (std::string_view field : split(text, '&')) {
    if (std::string_view key = cut(field, '=').first; !list_has("want,n,name,for", key))
      return error("the fields are want, n, name and for, as in want=sdk=34, and not '{}'", key);
  }
  return Form::parse(text);
}

// The Host header without its port. It goes into a command for people to paste, so it must be tame.
std::string host_of(const HttpRequest& request) {
  std::string_view header = request.header("host");
  std::string host =
      lowercase(header.ends_with(']') ? header : header.substr(0, header.rfind(':')));
  bool tame = host.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789.-_:[]") == npos;
  return tame && !host.empty() ? host : "localhost";
}

HttpResponse describe(const Core& core, int status, const Lease& lease) {
  return {status, lease_json(core, lease) + '\n', "application/json",
          status == 201 ? fmt::format("Location: /leases/{}\r\n", lease.id) : ""};
}

Task<HttpResponse> create_lease(const Core& core, Form form, Ip caller, Duration term) {
  Leases& leases = *core.leases;
  auto ask = LeaseRequest::parse(
      form.add("token", random_token()).add("take", "1").add("once", "1"), leases.now());
  if (!ask) co_return http_error(400, ask.error());
  Client holder{caller};
  size_t held = std::ranges::count(leases.in_state(Lease::State::held), holder, &Lease::holder);
  if (held >= kMaxLeasesByHttp)
    co_return http_error(409, error("{} has {} leases already", caller.text(), kMaxLeasesByHttp));
  LeaseStatus news{LeaseStatus::State::down, "a lab does not answer"};
  Event told;
  uint64_t connection = leases.connect([&](const std::string&, const LeaseStatus& latest) {
    news = latest;
    told.notify();
  });
  auto asked = leases.ask(connection, holder, *ask);
  std::string id = asked ? (*asked)->id : "";
  if (asked) {
    (*asked)->term = term.count();
    co_await told.wait(after(2 * kServerTime));
    // One device after another may be failing its check.
    for (Deadline deadline = after(5min);
         news.state == LeaseStatus::State::offered && !passed(deadline);)
      co_await told.wait(deadline);
  }
  leases.disconnect(connection, Leases::Parting::closed);  // which ends it unless it is held
  if (!asked) co_return http_error(409, asked.error());
  if (Lease* lease = leases.find(id)) co_return describe(core, 201, *lease);
  std::string why;
  for (std::string_view line : split(news.text, '\n')) append_item(why, " ", trim(line));
  co_return http_error(409, error("no device is free: {}", why));
}

// HTTP has no connection for a lease to end with, so it belongs to an address, and has a term.
Task<HttpResponse> change_lease(const Core& core, const HttpRequest& request, Ip caller,
                                bool is_admin) {
  if (core.leases == nullptr)
    co_return http_error(404, error("this adbproxy grants no leases; start it with --leases FILE"));
  std::string_view id = request.path;
  bool has_id = consume(id, "/leases/");
  if (request.method != "POST" && (request.method != "DELETE" || !has_id)) {
    co_return http_error(405, error("use POST /leases, POST /leases/ID or DELETE /leases/ID"),
                         has_id ? "Allow: POST, DELETE\r\n" : "Allow: POST\r\n");
  }
  auto form = form_in(request);
  if (!form) co_return http_error(400, form.error());
  auto seconds = form->get("for").empty() ? 3600 : parse_seconds(form->get("for"));
  if (seconds.value_or(0) == 0)
    co_return http_error(400, error("'for' is a time such as 90s, 30m, 1h30m or 1d"));
  Duration term = *seconds * 1s;
  if (!has_id) co_return co_await create_lease(core, *form, caller, term);

  Lease* lease = core.leases->find(std::string(id));
  if (lease == nullptr || lease->state != Lease::State::held)
    co_return http_error(404, error("there is no such lease; it may have ended"));
  bool is_own = lease->holder.link.empty() && lease->holder.address == caller;
  if (!is_own && !(is_admin && request.method == "DELETE")) {
    Error why =
        error("that lease belongs to {}, and only --admin may end another's", lease->holder_text());
    co_return http_error(403, core.gate.refuse(Refusal::policy, caller.text(), why));
  }
  if (request.method == "POST") {
    core.leases->set_term(*lease, term.count());
    HttpResponse response = describe(core, 200, *lease);
    co_await core.leases->wait_until_saved();
    co_return response;
  }
  core.leases->end(*lease, is_own ? "released" : "the admin at " + caller.text() + " ended it");
  co_await core.leases->wait_until_saved();
  co_return HttpResponse{200, "ended\n"};
}

// A browser names the page that it acts for, and that must be our own. With DNS rebinding another
// site's page looks so too, but under a public name, which therefore has to be listed.
Status check_origin(const Core& core, const HttpRequest& request) {
  auto has = [&](std::string_view header) { return request.headers.contains(header); };
  if (!has("origin") && !has("referer") && request.header("sec-fetch-site").empty()) return {};
  std::string origin = lowercase(request.header("origin"));
  std::string authority = lowercase(request.header("host"));
  if (origin != "http://" + authority && origin != "https://" + authority)
    return error("a page of '{}' may not change leases", origin);
  std::string host = authority.substr(0, authority.rfind(':'));
  bool is_public = contains(host, ".") && !host.starts_with('[') && !Ip::parse(host);
  if (!is_public || core.origins.contains(origin)) return {};
  return error("to change leases from a page at this name, start adbproxy with --origin {}",
               origin);
}

Task<HttpResponse> page(const Core& core, const HttpRequest& request, Reader reader) {
  Survey survey = co_await take_survey(core.fleet, core.leases, core.properties, kLabTime);
  if (!contains(request.header("accept"), "text/html"))
    co_return HttpResponse{200, page_text(core, survey, reader)};
  // In another site's frame, its buttons could be clicked by a trick.
  co_return HttpResponse{
      200, page_html(core, survey, reader), "text/html; charset=utf-8",
      "Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; img-src data:; "
      "script-src 'self'; connect-src 'self'; frame-ancestors 'none'\r\n"};
}

}  // namespace

Task<HttpResponse> answer_http(const Core& core, const HttpRequest& request, Ip peer,
                               bool is_admin) {
  if (request.path == "/leases" || request.path.starts_with("/leases/")) {
    if (auto own = check_origin(core, request); !own)
      co_return http_error(403, core.gate.refuse(Refusal::origin, peer.text(), own.error()));
    co_return co_await change_lease(core, request, peer.client(), is_admin);
  }
  if (request.method != "GET" && request.method != "HEAD")
    co_return http_error(405, error("only GET and HEAD are served here"), "Allow: GET, HEAD\r\n");
  Reader reader{host_of(request), peer.client(), is_admin};
  if (request.path == "/") co_return co_await page(core, request, reader);
  if (request.path == "/page.js") co_return HttpResponse{200, adbproxy_page_js, "text/javascript"};
  if (request.path == "/status") {
    HttpResponse response{200, status_json(core), "application/json", "Vary: Origin\r\n"};
    if (std::string_view origin = request.header("origin"); core.origins.contains(origin))
      response.headers += fmt::format("Access-Control-Allow-Origin: {}\r\n", origin);
    co_return response;
  }
  co_return answer_monitor(core, request)
      .value_or(http_error(404, error("try /, /status, /metrics or /healthz")));
}

std::optional<HttpResponse> answer_monitor(const Core& core, const HttpRequest& request) {
  if (request.path == "/metrics")
    return HttpResponse{200, metrics_text(core), "text/plain; version=0.0.4; charset=utf-8"};
  if (request.path != "/healthz") return std::nullopt;
  auto outage = core.fleet.outage();
  return outage ? http_error(503, *outage) : HttpResponse{200, "ok\n"};
}

}  // namespace adbproxy
