#include "proxy/status/lease_routes.h"

#include <algorithm>

namespace adbproxy {
namespace {

constexpr size_t kMaxLeasesByHttp = 32;  // for one address, since nothing but time ends them

// A misspelt field would silently get the wrong device.
Result<Form> form_in(const HttpRequest& request) {
  std::string type = lowercase(request.header("content-type"));
  if (!request.body.empty() && (contains(type, "json") || contains(type, "multipart"))) {
    return error("send a URL-encoded form, as `curl -d` does");
  }
  Form form = Form::parse(request.query + '&' + request.body);
  for (const auto& [key, value] : form.fields) {
    if (key != "want" && key != "n" && key != "name" && key != "for")
      return error("the fields are want, n, name and for, and not '{}'", key);
  }
  return form;
}

}  // namespace

Task<HttpResponse> LeaseRoutes::respond(const HttpRequest& request, Ip caller, bool is_admin) {
  if (core_.leases == nullptr)
    co_return http_error(404, error("this adbproxy grants no leases; start it with --leases FILE"));
  std::string_view id = request.path;
  bool has_id = consume(id, "/leases/");
  if (request.method != "POST" && (request.method != "DELETE" || !has_id)) {
    HttpResponse response =
        http_error(405, error("use POST /leases, POST /leases/ID or DELETE /leases/ID"));
    response.headers = has_id ? "Allow: POST, DELETE\r\n" : "Allow: POST\r\n";
    co_return response;
  }
  auto form = form_in(request);
  if (!form) co_return http_error(400, form.error());
  auto seconds = form->get("for").empty() ? 3600 : parse_seconds(form->get("for"));
  if (seconds.value_or(0) == 0)
    co_return http_error(400, error("'for' is a time such as 90s, 30m or 2h"));
  Duration term = *seconds * 1s;
  if (!has_id) co_return co_await create(*form, caller, term);

  Lease* lease = core_.leases->find(std::string(id));
  if (lease == nullptr || lease->state != Lease::State::held)
    co_return http_error(404, error("there is no such lease; it may have ended"));
  bool is_own = lease->holder.link.empty() && lease->holder.address == caller;
  if (!is_own && !(is_admin && request.method == "DELETE")) {
    co_return http_error(
        403, core_.gate.refuse(Refusal::policy, caller.text(),
                               error("that lease belongs to {}, and only --admin may end another's",
                                     lease->holder_text())));
  }
  if (request.method == "POST") {
    core_.leases->set_term(*lease, term);
    co_return describe(200, *lease);
  }
  core_.leases->end(*lease, is_own ? "released" : "the admin at " + caller.text() + " ended it");
  co_return HttpResponse{200, "ended\n"};
}

Task<HttpResponse> LeaseRoutes::create(Form form, Ip caller, Duration term) {
  Leases& leases = *core_.leases;
  auto ask = LeaseRequest::parse(form.add("token", random_token()).add_flag("take", true));
  if (!ask) co_return http_error(400, ask.error());
  Client holder{caller};
  if (std::ranges::count(leases.in_state(Lease::State::held), holder, &Lease::holder) >=
      std::ptrdiff_t{kMaxLeasesByHttp}) {
    co_return http_error(409, error("{} has {} leases already", caller.text(), kMaxLeasesByHttp));
  }
  LeaseStatus news{LeaseStatus::State::down, "a lab does not answer"};
  Event told;
  auto asked = leases.ask(holder, *ask, 0, [&](const LeaseStatus& latest) {
    news = latest;
    told.notify();
  });
  if (!asked) co_return http_error(409, asked.error());
  (*asked)->term = term;
  std::string id = (*asked)->id;
  co_await told.wait(after(2 * kServerTime));
  Lease* lease = leases.find(id);
  if (lease != nullptr) {
    lease->tell = nullptr;
    if (lease->state == Lease::State::held) co_return describe(201, *lease);
    leases.end(*lease, {});
  }
  std::string why;
  for (std::string_view line : split(news.text, '\n'))
    append_item(why, " ", trim(contains(line, " in the queue;") ? cut(line, ';').second : line));
  co_return http_error(409, error("no device is free: {}", why));
}

HttpResponse LeaseRoutes::describe(int status, const Lease& lease) const {
  return {status, lease_json(lease, core_.fleet, port_of_) + '\n', "application/json",
          status == 201 ? fmt::format("Location: /leases/{}\r\n", lease.id) : ""};
}

}  // namespace adbproxy
