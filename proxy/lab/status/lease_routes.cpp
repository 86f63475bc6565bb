#include "proxy/lab/status/lease_routes.h"

#include <algorithm>
#include <cstdint>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/lab/common/amounts.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/lease/leases.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/survey.h"
#include "proxy/lab/status/report.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxLeasesByHttp = 32;      // for one address, since nothing but time ends them
constexpr Millis kLongestTerm = kNever / 2;  // so that no number of additions overflows a clock

// A misspelt field would silently get the wrong device.
Result<Form> form_in(const HttpRequest& request) {
  std::string type = lowercase(request.header("content-type"));
  if (!request.body.empty() && (contains(type, "json") || contains(type, "multipart")))
    return error("send a URL-encoded form, as `curl -d` does");
  // A Form would drop what has no =, such as JSON under curl's usual type.
  std::string text = fmt::format("{}&{}", request.query, trim(request.body));
  for (std::string_view field : split(text, '&')) {
    if (std::string_view key = cut(field, '=').first; !list_has("want,n,name,for,add", key)) {
      return error("the fields are want, n, name, for and add, as in want=sdk=34, and not '{}'",
                   key);
    }
  }
  return Form::parse(text);
}

// The time in `for` or in `add`.
Result<Duration> term_in(const Form& form, bool has_lease) {
  std::string key = form.get("add").empty() ? "for" : "add";
  if (key == "add" && (!has_lease || !form.get("for").empty()))
    return error("'add' lengthens a lease that exists, and goes without 'for'");
  auto seconds = form.get(key).empty() ? 3600 : parse_seconds(form.get(key));
  if (seconds.value_or(0) == 0) return error("'{}' is a time such as 90s, 30m, 1h30m or 1d", key);
  return Duration(*seconds * 1s);
}

// Someone who has named a device wants to hear of that one, and not of all that the labs have.
Task<Error> explain_refusal(const Parts& parts, LeaseRequest ask, std::string answer) {
  if (ask.wants.size() == 1 && ask.wants.front().key == "serial") {
    Survey survey = co_await take_survey(parts.fleet, parts.leases, parts.properties, kLabTime);
    for (const DeviceRow& row : survey.devices) {
      if (row.serial == ask.wants.front().pattern && !row.status.is_free())
        co_return error("{} is {}", row.serial, row.status.text());
    }
  }
  std::string why;
  for (std::string_view line : split(answer, '\n')) append_item(why, " ", trim(line));
  co_return error("no device is free: {}", why);
}

HttpResponse describe(const Parts& parts, int status, const Lease& lease) {
  return {status, lease_json(parts, lease) + '\n', "application/json",
          status == 201 ? fmt::format("Location: /leases/{}\r\n", lease.id) : ""};
}

Task<HttpResponse> create_lease(const Parts& parts, Form form, Ip caller, Duration term) {
  Leases& leases = *parts.leases;
  form.add("token", random_token()).add("take", "1").add("once", "1");
  auto ask = LeaseRequest::parse(form, leases.now());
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
  if (Lease* lease = leases.find(id)) co_return describe(parts, 201, *lease);
  Error why = co_await explain_refusal(parts, *ask, news.text);
  co_return http_error(409, why);
}

// HTTP has no connection for a lease to end with, so it belongs to an address, and has a term.
Task<HttpResponse> change_lease(const Parts& parts, const HttpRequest& request, Ip caller,
                                bool is_admin) {
  if (parts.leases == nullptr)
    co_return http_error(404, error("this adbproxy grants no leases; start it with --leases FILE"));
  std::string_view id = request.path;
  bool has_id = consume(id, "/leases/");
  if (request.method != "POST" && (request.method != "DELETE" || !has_id)) {
    co_return http_error(405, error("use POST /leases, POST /leases/ID or DELETE /leases/ID"),
                         has_id ? "Allow: POST, DELETE\r\n" : "Allow: POST\r\n");
  }
  auto form = form_in(request);
  if (!form) co_return http_error(400, form.error());
  auto term = term_in(*form, has_id);
  if (!term) co_return http_error(400, term.error());
  if (!has_id) co_return co_await create_lease(parts, *form, caller, *term);

  Lease* lease = parts.leases->find(std::string(id));
  if (lease == nullptr || lease->state != Lease::State::held)
    co_return http_error(404, error("there is no such lease; it may have ended"));
  bool is_own = lease->holder.link.empty() && lease->holder.address == caller;
  if (!is_own && !(is_admin && request.method == "DELETE")) {
    Error why =
        error("that lease belongs to {}, and only --admin may end another's", lease->holder_text());
    co_return http_error(403, parts.gate.refuse(Refusal::policy, caller.text(), why));
  }
  if (request.method == "POST") {
    Millis left = form->get("add").empty() ? 0 : lease->expires - parts.leases->now();
    parts.leases->set_term(*lease, std::min(left, kLongestTerm) + term->count());
    HttpResponse response = describe(parts, 200, *lease);
    co_await parts.leases->wait_until_saved();
    co_return response;
  }
  parts.leases->end(*lease, is_own ? "released" : "the admin at " + caller.text() + " ended it");
  co_await parts.leases->wait_until_saved();
  co_return HttpResponse{200, "ended\n"};
}

// A browser names the page that it acts for, and that must be our own.
Task<Status> check_origin(HostNames& names, const HttpRequest& request) {
  auto has = [&](std::string_view header) { return request.headers.contains(header); };
  if (!has("origin") && !has("referer") && request.header("sec-fetch-site").empty())
    co_return Status{};
  std::string origin = lowercase(request.header("origin"));
  std::string authority = lowercase(request.header("host"));
  if (origin != "http://" + authority && origin != "https://" + authority)
    co_return error("a page of '{}' may not change leases", origin);
  co_return co_await names.check(request);
}

}  // namespace

Task<HttpResponse> answer_leases(const Parts& parts, HostNames& names, const HttpRequest& request,
                                 Ip peer, bool is_admin) {
  if (auto own = co_await check_origin(names, request); !own)
    co_return http_error(403, parts.gate.refuse(Refusal::origin, peer.text(), own.error()));
  co_return co_await change_lease(parts, request, peer.client(), is_admin);
}

}  // namespace adbproxy
