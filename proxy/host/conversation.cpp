// One client's connection, from its first byte until it is answered or becomes a stream.
#include <memory>
#include <string>
#include <string_view>
#include <tuple>
#include <utility>

#include "protocol/bytes.h"
#include "protocol/console.h"
#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "protocol/http.h"
#include "protocol/link.h"
#include "protocol/request.h"
#include "protocol/result.h"
#include "protocol/rule_command.h"
#include "protocol/service.h"
#include "protocol/text.h"
#include "proxy/fleet/device_watch.h"
#include "proxy/fleet/holds.h"
#include "proxy/gate/client.h"
#include "proxy/gate/gate.h"
#include "proxy/gate/trace.h"
#include "proxy/host/router.h"
#include "proxy/host/server.h"
#include "proxy/host/service_stream.h"
#include "proxy/lease/survey.h"
#include "proxy/link/link.h"
#include "proxy/loop/log.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/task.h"
#include "proxy/net/address.h"
#include "proxy/net/buffered_stream.h"
#include "proxy/rules/core.h"
#include "proxy/rules/registry.h"
#include "proxy/upstream/adb_server.h"
#include "proxy/upstream/connection.h"
#include "proxy/upstream/device_calls.h"
#include "proxy/upstream/devices.h"
#include "proxy/upstream/upstream.h"

namespace adbproxy {
namespace {

using Kind = Request::Kind;

// Some clients connect long before they have something to ask.
constexpr Duration kSilenceTime = 10min;

}  // namespace

class Server::Conversation {
 public:
  Conversation(Server& server, BufferedStream connection, const Ip& peer, Client& who,
               Admission admission)
      : server_(server),
        client_(std::move(connection)),
        peer_(peer),
        admission_(std::move(admission)),
        who_(who) {}

  Task<> run() {
    for (;; first_request_ = false) {
      auto then = co_await next_request();
      if (!then && !passed(earliest_failure_)) co_await sleep_until(earliest_failure_);
      if (!then) then = co_await finish(fail_reply(then.error()));
      if (*then == Then::done) co_return;
    }
  }

 private:
  // Each step either fails, which the client is told, or says whether another request follows.
  enum class Then { next_request, done };
  using Step = Task<Result<Then>>;

  Step next_request() {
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

  Step dispatch(const std::string& text, const Request& request) {
    // A key holder may come from anywhere, a tunnel included, so it has no rules of an address.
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
        if (!router_->passes_on(text)) return service(text, request);
        break;
    }
    return pass_on(text, request);
  }

  // Hands a request to the upstream, and both streams to the relay once the reply has begun.
  Step pass_on(const std::string& text, const Request& request) {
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

  Step give(const std::string& text, const Request& request, Router::Answer answer) {
    if (request.is_about_all_devices()) admission_.open(who_, {}, text);
    auto last_words = co_await answer;
    if (!last_words) co_return last_words.error();
    co_return co_await finish(std::move(*last_words));
  }

  Step manage(const std::string& text, const Request& request) {
    if (auto allowed = is_admin() ? Status{} : may_manage(request.command); !allowed)
      return refuse(Refusal::policy, allowed.error());
    if (request.command.starts_with("emulator:") && !is_beside_server()) return ignore_emulator();
    return pass_on(text, request);
  }

  Step spare_devices(std::string_view command) {
    // Appium's next resort is kill-server, which would cost its other sessions their rules.
    if (command == "reconnect-offline") {
      return finish(okay_reply(
          "adbproxy: did nothing, since reconnecting everyone's devices needs --admin\n"));
    }
    return refuse(Refusal::policy, error("'{}' affects everyone's devices, and needs --admin",
                                         cut(command, ':').first));
  }

  bool is_on_link() const { return client_.stream->socket() == nullptr; }
  bool is_admin() const { return who_.key.empty() && any_contains(server_.policy_.admins, peer_); }

  Status may_manage(std::string_view command) const {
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

  bool is_beside_server() const {
    const AdbServer* server = core_.fleet.first().server();
    return who_.key.empty() && peer_.is_loopback() && server != nullptr && server->file_limit();
  }

  // The server would dial that port on its own loopback. An emulator expects no reply.
  Step ignore_emulator() {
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

  Step serve_http() {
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

  Step pick(const std::string& text, const Request& request) {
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
  Task<Result<DevicePtr>> device_for(const Request& request) {
    auto device = co_await router_->device_for(request);
    if (!device || !must_hold_) co_return device;
    const Hold* hold = core_.fleet.holds.find(key_of(**device));
    if (hold == nullptr || hold->holder.link != who_.link) co_return error("the lease has ended");
    co_return device;
  }

  // A service that is not simply passed on.
  Step service(const std::string& text, const Request& request) {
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

  Step console(DevicePtr device) {
    auto stream =
        co_await server_.consoles.open(who_, device, admission_, while_connected(*client_.stream));
    if (!stream) co_return stream.error();
    stream->unread.insert(0, "OKAY");
    core_.relays.start(std::move(client_), std::move(*stream), std::move(admission_));
    co_return Then::done;
  }

  // It takes none of the adb server's files, so it counts with the lease's connection.
  Step watch(DevicePtr device) {
    std::ignore = core_.gate.admit_lease_connection(admission_);
    Task<> serving = serve_watch(core_.fleet, who_, device, client_);
    Task<bool> stopping = until(server_.stopping_);
    co_await FirstOf(Deadline::never, serving, stopping);
    if (!serving.done()) client_.stream->cut_off(server_.restart());
    co_return Then::done;
  }

  Step forward(const Request& request) {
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

  Step reverse(const Request& request) {
    if (!router_->picked()) co_return adb_error("device offline (no transport)");
    auto device = co_await device_for(request);
    if (!device) co_return device.error();
    OwnerPtr owner = link_ ? link_ : server_.address_owner(peer_.client());
    auto answer = co_await core_.reverses.run(std::string(request.command), owner, *device,
                                              while_connected(*client_.stream));
    co_return co_await finish("OKAY" + answer);
  }

  // To the caller the server is gone with all its rules. For everyone else nothing happens.
  Step kill() {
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

  Step link(const Request& request) {
    using Verb = LinkRequest::Verb;
    auto parsed = parse_link_request(request.command);
    if (!parsed) co_return co_await refuse(Refusal::malformed, parsed.error());
    std::string token = who_.key + parsed->argument;  // so it works only with the key that made it
    if (server_.is_stopping_ && parsed->verb != Verb::claim && parsed->verb != Verb::probe)
      co_return put_off(parsed->verb);
    switch (parsed->verb) {
      case Verb::probe: co_return co_await probe(parsed->argument);
      case Verb::as:
      case Verb::held: co_return co_await act_for(token, parsed->verb == Verb::held);
      case Verb::leases:
      case Verb::survey: co_return co_await leases(parsed->verb, token);
      case Verb::link:
        co_return taken(co_await server_.owners_.open(token, who_, client_, admission_));
      case Verb::claim: co_return taken(server_.owners_.claim(token, client_));
      case Verb::join: co_return taken(co_await join(*parsed));
      default: co_return taken(carry_link(*parsed));
    }
  }

  // For what must wait for our successor. A refused step tells its proxy that the command has not
  // run, but any other refusal would be taken for final.
  Result<Then> put_off(LinkRequest::Verb verb) const {
    if (verb == LinkRequest::Verb::as || verb == LinkRequest::Verb::held) return server_.restart();
    client_.stream->cut_off(server_.restart());
    return Then::done;
  }

  static Result<Then> taken(const Status& status) {
    return status ? Result<Then>(Then::done) : status.error();
  }

  Step probe(std::string path) {
    if (Trace* trace = admission_.trace()) trace->keep_quiet();
    if (auto clear = co_await core_.fleet.probe(path); !clear) co_return clear.error();
    co_return co_await finish(okay_reply(server_.abilities()));
  }

  Step act_for(std::string token, bool must_hold) {
    // The request that opens it may be just ahead of us, and waiting for the same.
    if (!server_.owners_.find(token)) std::ignore = co_await core_.fleet.wait_until_ready();
    auto owner = server_.owners_.find(token);
    if (!owner) co_return owner.error();
    link_ = *owner;
    who_ = *link_;
    must_hold_ = must_hold;
    co_return co_await reply("OKAY");
  }

  // A lab receives other people's apps, so only the key that a flag names can be one.
  Task<Status> join(LinkRequest request) {
    Upstream* lab = is_on_link() ? nullptr : core_.fleet.joining_lab(who_.key);
    if (lab == nullptr)
      co_return core_.gate.refuse(Refusal::login, who_.text(), error("{} as a lab", kUnlistedKey));
    auto link = std::make_shared<Link>();
    if (Status adopted = co_await lab->adopt(link); !adopted)
      co_return core_.gate.refuse(Refusal::login, who_.text(), adopted.error());
    log::info("the lab {} has joined from {}", lab->lab(), peer_.text());
    co_return server_.links_.add(link, who_, request, client_, admission_);
  }

  Status carry_link(const LinkRequest& request) {
    if (is_on_link()) return error("a link cannot carry another");
    if (request.verb == LinkRequest::Verb::resume)
      return server_.links_.resume(who_, request, client_);
    std::ignore = core_.gate.admit_link(admission_);  // or else it stays a connection
    Client client = who_;
    client.address = peer_;
    auto link = std::make_shared<Link>(server_.welcome_streams(client));
    return server_.links_.add(link, who_, request, client_, admission_);
  }

  // A lease connection speaks for a link, but that need not be open, and a waiting job's is not.
  Step leases(LinkRequest::Verb verb, std::string link) {
    if (core_.leases == nullptr)
      co_return error("it grants no leases; start its adbproxy with --leases FILE");
    if (verb == LinkRequest::Verb::survey)
      co_return co_await finish(
          co_await survey_reply(core_.fleet, *core_.leases, core_.properties));
    who_.link = link;
    // A holder that finds no room among the waiters stays under the limit on connections.
    auto moved = core_.gate.admit_lease_connection(admission_);
    Link::tie_to_connection(*client_.stream);
    if (!moved && core_.fleet.holds.held_by(link).empty())
      co_return co_await refuse(Refusal::limit, moved.error());
    co_await core_.leases->serve(who_, std::move(client_));
    co_return Then::done;
  }

  Step reply(std::string bytes) {
    auto written = co_await client_.write(bytes, after(kRequestTime));
    co_return written ? Then::next_request : Then::done;
  }

  Step finish(std::string last_words) {
    router_->hang_up();
    if (Trace* trace = admission_.trace()) trace->reply(last_words);
    co_await client_.finish(std::move(last_words));
    co_return Then::done;
  }

  Step refuse(Refusal kind, Error reason) {
    return finish(fail_reply(core_.gate.refuse(kind, who_.text(), std::move(reason))));
  }

  Server& server_;
  const Core& core_ = server_.core_;
  BufferedStream client_;
  Ip peer_;
  Admission admission_;
  Client& who_;
  std::unique_ptr<Router> router_ = server_.routing_.make_router(core_.fleet, who_);
  bool first_request_ = true;
  Deadline earliest_failure_{};
  OwnerPtr link_;  // the link that this connection acts for
  bool must_hold_ = false;
};

Task<> Server::converse(BufferedStream connection, Ip peer, Client who, Admission admission) {
  if (!who.key.empty()) key_holders_[&who] = connection.stream.get();
  Conversation conversation(*this, std::move(connection), peer, who, std::move(admission));
  co_await conversation.run();
  key_holders_.erase(&who);
}

}  // namespace adbproxy
