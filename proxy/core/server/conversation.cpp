#include "proxy/core/server/conversation.h"

#include <utility>

#include "protocol/bytes.h"
#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "protocol/rule_command.h"
#include "protocol/text.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/server_session.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/common/http.h"
#include "proxy/lab/console/commands.h"
#include "proxy/lab/fleet/holds.h"
#include "proxy/lab/host/service_stream.h"
#include "proxy/lab/link/services.h"

namespace adbproxy {
namespace {

using Kind = Request::Kind;

// Some clients connect long before they have something to ask.
constexpr Duration kSilenceTime = 10min;

}  // namespace

Conversation::Conversation(Server& server, BufferedStream connection, const Ip& peer, Client& who,
                           Admission admission)
    : server_(server),
      client_(std::move(connection)),
      peer_(peer),
      admission_(std::move(admission)),
      who_(who) {}

Task<> Conversation::run() {
  for (;; first_request_ = false) {
    auto then = co_await next_request();
    if (!then && !passed(earliest_failure_)) co_await sleep_until(earliest_failure_);
    if (!then) then = co_await finish(fail_reply(then.error()));
    if (*then == Then::done) co_return;
  }
}

Conversation::Step Conversation::next_request() {
  if (first_request_) client_.read_now();  // it has often come with the connection
  if (client_.unread.empty()) {
    auto spoke = co_await client_.fill(after(kSilenceTime));
    if (client_.ended) co_return Then::done;
    if (!spoke) co_return error("no request in {} minutes", kSilenceTime / 1min);
  }
  Deadline deadline = after(kRequestTime);
  while (first_request_ && who_.key.empty() && !is_on_link() && may_be_http(client_.unread)) {
    if (client_.unread.size() >= 4) co_return co_await serve_http();
    if (auto more = co_await client_.fill(deadline); !more) break;
  }
  auto text = co_await client_.read_frame(deadline);
  if (!text)
    co_return co_await refuse(Refusal::malformed, error("bad request: {}", text.error().text));
  if (Trace* trace = admission_.trace()) trace->request(*text);
  auto request = classify(*text);
  if (!request) co_return co_await refuse(Refusal::malformed, request.error());
  if (request->tracks()) earliest_failure_ = after(kTrackerPause);
  co_return co_await dispatch(*text, *request);
}

Conversation::Step Conversation::dispatch(const std::string& text, const Request& request) {
  // Plain adb has no key and is on no link, so its rules belong to its address. The others may come
  // from anywhere, a tunnel included.
  bool needs_address = request.kind == Kind::forward || (request.kind == Kind::reverse && !link_);
  if (needs_address && (!who_.key.empty() || is_on_link()))
    return refuse(Refusal::policy, error("{}, only a link has rules",
                                         is_on_link() ? "between proxies" : "on the TLS port"));
  switch (request.kind) {
    case Kind::pick:
    case Kind::tport: return pick(text, request);
    case Kind::forward: return forward(request);
    case Kind::reverse: return reverse(request);
    case Kind::link: return link(request);
    case Kind::kill:
      if (!is_admin()) return kill();
      log::info("{} is stopping the adb server", peer_.text());
      break;
    case Kind::drop_all:
      if (is_admin()) break;
      return spare_devices(request.command);
    case Kind::version:
    case Kind::manage:
    case Kind::host:
      if (auto answer = router_->answer(request, client_))
        return give(text, request, std::move(*answer));
      if (request.kind == Kind::manage) return manage(text, request);
      break;
    case Kind::service:
      // Beside a stock server, `adb shell` and its like are passed on.
      return router_->passes_on(text) ? pass_on(text, request) : service(text, request);
  }
  return pass_on(text, request);
}

// Hands a request to the upstream, and both streams to the relay once the reply has begun.
Conversation::Step Conversation::pass_on(const std::string& text, const Request& request) {
  if (request.waits() || request.dials()) {
    auto admitted = core_.gate.admit_wait(admission_);
    if (!admitted) co_return co_await refuse(Refusal::limit, admitted.error());
  }
  bool is_service = request.kind == Kind::service;
  // As with plain adb, a job waits for a server that stands still. The proxy of a link decides
  // that.
  bool waits = is_service || link_ || core_.fleet.holds.is_confined(who_);
  Patience patience = waits ? while_connected(*client_.stream) : kServerTime;
  auto server = co_await router_->send(text, request, patience);
  if (!server) co_return server.error();
  if (request.dials() && server->unread.starts_with("OKAY")) {
    // It keeps its place under the limits until the server has dialled, whatever the client does.
    auto written = co_await client_.write("OKAY", after(kRequestTime));
    auto dialled = co_await router_->await_dial(*server, request);
    if (!written || !dialled) co_return Then::done;
    server->unread.erase(0, 4);
  }
  admission_.open(who_, router_->serial_of(request), text);
  if (Trace* trace = admission_.trace()) trace->expect_reply(!is_service);
  core_.relays.start(std::move(client_), std::move(*server), std::move(admission_));
  co_return Then::done;
}

Conversation::Step Conversation::give(const std::string& text, const Request& request,
                                      Router::Answer answer) {
  if (request.is_about_all_devices()) admission_.open(who_, {}, text);
  auto last_words = co_await answer;
  if (!last_words) co_return last_words.error();
  co_return co_await finish(std::move(*last_words));
}

Conversation::Step Conversation::manage(const std::string& text, const Request& request) {
  if (auto allowed = is_admin() ? Status{} : may_manage(request.command); !allowed)
    return refuse(Refusal::policy, allowed.error());
  if (request.command.starts_with("emulator:") && !is_beside_server()) return ignore_emulator();
  return pass_on(text, request);
}

Conversation::Step Conversation::spare_devices(std::string_view command) {
  // Appium's next resort is kill-server, which would cost its other sessions their rules.
  if (command == "reconnect-offline") {
    return finish(
        okay_reply("adbproxy: did nothing, since reconnecting everyone's devices needs --admin\n"));
  }
  return refuse(Refusal::policy, error("'{}' affects everyone's devices, and needs --admin",
                                       cut(command, ':').first));
}

bool Conversation::is_on_link() const { return client_.stream->socket() == nullptr; }

bool Conversation::is_admin() const {
  return who_.key.empty() && any_contains(server_.policy_.admins, peer_);
}

Status Conversation::may_manage(std::string_view command) const {
  if (server_.policy_.lock)
    return error("this lab runs with --lock, so '{}' needs --admin", cut(command, ':').first);
  if (!consume(command, "disconnect:")) return {};
  Selector target{Selector::By::serial, std::string(command)};
  for (const DevicePtr& device : core_.fleet.list()) {
    bool stays_away = !device->origin.is_socket() || contains(device->serial, "emulator-");
    if (stays_away && (matches(*device, target) || matches(device->origin, target))) {
      return error("`adb connect` cannot bring {} back, so disconnecting it needs --admin",
                   device->serial);
    }
  }
  return {};
}

bool Conversation::is_beside_server() const {
  const AdbServer* server = core_.fleet.first().server();
  return who_.key.empty() && peer_.is_loopback() && server != nullptr && server->file_limit();
}

// The server would dial that port on its own loopback. An emulator expects no reply.
Conversation::Step Conversation::ignore_emulator() {
  if (!server_.told_of_emulators_) {
    server_.told_of_emulators_ = true;
    log::warn(
        "an emulator on {} announced itself, but the adb server at {} is not on that host. "
        "To use both, start a local server with `adb -P 5040 start-server`, and run "
        "`adbproxy -l 5037 -u 5040 --lab HOST` beside the emulator",
        peer_.text(), core_.fleet.first().name());
  }
  return finish({});
}

Conversation::Step Conversation::serve_http() {
  auto request = co_await client_.read_http_request(after(kRequestTime));
  if (!request) {
    int status = client_.unread.size() >= kMaxHttpHead ? 431 : 400;
    Error reason = core_.gate.refuse(Refusal::malformed, peer_.text(), request.error());
    co_await client_.finish(http_error(status, reason).bytes());
    co_return Then::done;
  }
  HttpResponse response = co_await server_.web_.respond(*request, peer_, is_admin());
  std::string bytes = response.bytes(request->method != "HEAD");
  if (Trace* trace = admission_.trace()) {
    trace->request(request->method + ' ' + request->path);
    trace->ended(fmt::format("HTTP {}", response.status));
  }
  co_await client_.finish(std::move(bytes));
  co_return Then::done;
}

Conversation::Step Conversation::pick(const std::string& text, const Request& request) {
  auto id = co_await router_->pick(text, request);
  if (!id) co_return id.error();
  if (Trace* trace = admission_.trace()) {
    trace->note(kToClient,
                request.kind == Kind::pick ? "OKAY" : fmt::format("OKAY transport id {}", *id));
  }
  std::string okay = request.kind == Kind::pick ? "OKAY" : "OKAY" + store_le(*id);
  co_return co_await reply(std::move(okay));
}

// A request that a proxy sent under a lease can arrive after that has ended here.
Task<Result<DevicePtr>> Conversation::device_for(const Request& request) {
  auto device = co_await router_->device_for(request);
  if (!device || !must_hold_) co_return device;
  const Hold* hold = core_.fleet.holds.find(key_of(**device));
  if (hold == nullptr || hold->holder.link != who_.link) co_return error("the lease has ended");
  co_return device;
}

// A service that is not simply passed on.
Conversation::Step Conversation::service(const std::string& text, const Request& request) {
  auto device = co_await device_for(request);
  if (!device) co_return device.error();
  if (text == kConsoleService) co_return co_await console(*device);
  if (text == kWatchService && must_hold_) co_return co_await watch(*device);
  auto fits = co_await check_length(*device, text.size());
  if (!fits && fits.error().is_answer()) co_return fits.error();
  if (!fits) co_return co_await refuse(Refusal::policy, fits.error());
  ServiceStream stream(core_, who_, client_, admission_);
  Selector pick = router_->picked().value_or(Selector::of_id(0));
  if (auto opened = co_await stream.open(*device, pick, text); !opened) co_return opened.error();
  co_return Then::done;
}

Conversation::Step Conversation::console(DevicePtr device) {
  auto stream =
      co_await server_.consoles.open(who_, device, admission_, while_connected(*client_.stream));
  if (!stream) co_return stream.error();
  stream->unread.insert(0, "OKAY");
  core_.relays.start(std::move(client_), std::move(*stream), std::move(admission_));
  co_return Then::done;
}

Conversation::Step Conversation::forward(const Request& request) {
  router_->hang_up();
  auto command = parse_rule_command(request.command);
  DevicePtr device;
  if (request.command != "list-forward" && request.command != "killforward-all") {
    auto found = co_await router_->device_for(request);
    if (!found) co_return found.error();
    device = *found;
  }
  if (!command) co_return co_await refuse(Refusal::malformed, command.error());
  Ip dialled = client_.stream->socket()->local_address().ip();
  auto answer = co_await core_.forwards.run(*command, server_.address_owner(peer_.client()),
                                            dialled, device, while_connected(*client_.stream));
  if (answer) co_return co_await finish(*answer);
  log::warn("{} on {}: {} failed: {}", peer_.text(), router_->serial_of(request), request.command,
            answer.error().text);
  co_return answer.error();
}

Conversation::Step Conversation::reverse(const Request& request) {
  if (!router_->picked()) co_return adb_error("device offline (no transport)");
  auto device = co_await device_for(request);
  if (!device) co_return device.error();
  OwnerPtr owner = link_ ? link_ : server_.address_owner(peer_.client());
  auto answer = co_await core_.reverses.run(std::string(request.command), owner, *device,
                                            while_connected(*client_.stream));
  co_return co_await finish("OKAY" + answer);
}

// To the caller the server is gone with all its rules. For everyone else nothing happens.
Conversation::Step Conversation::kill() {
  if (!who_.key.empty()) co_return co_await finish("OKAY");
  log::info("{} asked to stop the adb server; dropping only its own rules", peer_.text());
  OwnerPtr owner = server_.address_owner(peer_.client());
  RuleCommand remove_all{RuleCommand::Verb::remove_all};
  auto removed = co_await core_.forwards.run(remove_all, owner, peer_, nullptr,
                                             while_connected(*client_.stream));
  if (!removed) co_return removed.error();
  co_await core_.rules.drop_reverses(owner->name);
  co_return co_await finish("OKAY");
}

Conversation::Step Conversation::reply(std::string bytes) {
  // A proxy sends its steps together, and can use no reply before it has the last.
  if (!client_.unread.empty()) bytes.erase(0, client_.stream->send_corked(bytes).size);
  auto written = co_await client_.write(bytes, after(kRequestTime));
  co_return written ? Then::next_request : Then::done;
}

Conversation::Step Conversation::finish(std::string last_words) {
  router_->hang_up();
  if (Trace* trace = admission_.trace()) trace->reply(last_words);
  co_await client_.finish(std::move(last_words));
  co_return Then::done;
}

Conversation::Step Conversation::refuse(Refusal kind, Error reason) {
  return finish(fail_reply(core_.gate.refuse(kind, who_.text(), std::move(reason))));
}

}  // namespace adbproxy
