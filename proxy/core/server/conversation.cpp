#include "proxy/core/server/conversation.h"

#include <utility>

#include "protocol/bytes.h"
#include "protocol/frame.h"
#include "protocol/rule_command.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/relay/shell_layer.h"
#include "proxy/core/upstream/connection.h"

namespace adbproxy {
namespace {

using Kind = Request::Kind;

// Some clients connect long before they have something to ask.
constexpr Duration kSilenceTime = 10min;

}  // namespace

Conversation::Conversation(Core& core, const MakeRouter& make_router, Extension* extension,
                           BufferedStream&& connection, Client&& caller, Admission&& admitted)
    : client(std::move(connection)),
      peer(caller.address),
      who(std::move(caller)),
      admission(std::move(admitted)),
      router(make_router(*this)),
      core_(core),
      extension_(extension) {
  who.address = peer.client();
}

Task<> Conversation::run(Core& core, const MakeRouter& make_router, Extension* extension,
                         BufferedStream&& connection, Client&& caller, Admission&& admitted) {
  Conversation talk(core, make_router, extension, std::move(connection), std::move(caller),
                    std::move(admitted));
  for (size_t count = 0;; count++) {
    // A pick and its service have often come by now. Further requests wait for their turn.
    if (count < 2 && talk.client.unread.empty()) talk.client.read_now();
    auto then = co_await talk.next_request(count == 0);
    if (!then && !passed(talk.earliest_failure_)) co_await sleep_until(talk.earliest_failure_);
    if (!then) then = co_await talk.finish(fail_reply(then.error()));
    if (*then == Then::done) co_return;
  }
}

Step Conversation::next_request(bool is_first) {
  if (client.unread.empty()) {
    auto spoke = co_await client.fill(after(kSilenceTime));
    if (client.ended) co_return Then::done;
    if (!spoke) co_return error("no request in {} minutes", kSilenceTime / 1min);
  }
  if (auto taken =
          is_first && extension_ != nullptr ? extension_->take_connection(*this) : std::nullopt) {
    Step step = std::move(*taken);
    co_return co_await step;
  }
  auto memory = Gate::admit_unfinished(client.unread);
  if (!memory) co_return co_await refuse(Refusal::limit, memory.error());
  auto text = co_await client.read_frame(after(kRequestTime));
  if (!text)
    co_return co_await refuse(Refusal::malformed, error("bad request: {}", text.error().text));
  if (Trace* trace = admission.trace()) trace->request(*text);
  auto request = classify(*text);
  if (!request) co_return co_await refuse(Refusal::malformed, request.error());
  router->resolve_alias(request->selector);
  if (request->tracks()) earliest_failure_ = after(kTrackerPause);
  co_return co_await dispatch(*text, *request);
}

Step Conversation::dispatch(const std::string& text, const Request& request) {
  if (auto step =
          extension_ != nullptr ? extension_->take_request(*this, text, request) : std::nullopt)
    return std::move(*step);
  switch (request.kind) {
    case Kind::pick:
    case Kind::tport: return pick(text, request);
    case Kind::forward: return forward(request);
    case Kind::reverse: return reverse(request);
    case Kind::kill: return kill(text, request);
    case Kind::drop_all: return drop_all(text, request);
    case Kind::service: return pass_on(text, request);
    default:
      if (auto answer = router->answer(request, client))
        return give(text, request, std::move(*answer));
      return request.kind == Kind::manage ? manage(text, request) : pass_on(text, request);
  }
}

// Hands a request to the upstream, and both streams to the relay once the reply has begun.
Step Conversation::pass_on(const std::string& text, const Request& request) {
  if (request.waits() || request.dials()) {
    auto admitted = core_.gate.admit_wait(admission);
    if (!admitted) co_return co_await refuse(Refusal::limit, admitted.error());
  }
  bool is_service = request.kind == Kind::service;
  if (is_service && router->picked() && text.size() >= kMinPayload) {
    if (auto device = co_await device_for_service(text, request); !device) co_return device.error();
  }
  auto server = co_await router->send(text, request, *client.stream);
  if (!server) co_return server.error();
  if (request.dials() && server->unread.starts_with("OKAY")) {
    // It keeps its place under the limits until the server has dialled, whatever the client does.
    auto written = co_await client.write("OKAY", after(kRequestTime));
    auto dialled = co_await router->await_dial(*server, request);
    if (!written || !dialled) co_return Then::done;
    server->unread.erase(0, 4);
  }
  admission.open(who, router->serial_of(request), text);
  if (Trace* trace = admission.trace()) trace->expect_reply(!is_service);
  if (is_shell_v2(text) && server->unread.starts_with("OKAY")) client.add_layer<ShellLayer>();
  core_.relays.start(std::move(client), std::move(*server), std::move(admission));
  co_return Then::done;
}

Step Conversation::give(const std::string& text, const Request& request, Router::Answer answer) {
  if (request.is_about_all_devices()) admission.open(who, {}, text);
  auto last_words = co_await answer;
  if (!last_words) co_return last_words.error();
  co_return co_await finish(std::move(*last_words));
}

bool Conversation::is_admin() const {
  return who.key.empty() && any_contains(core_.options.admin, peer);
}

Step Conversation::pick(const std::string& text, const Request& request) {
  auto id = co_await router->pick(text, request);
  if (!id) co_return id.error();
  if (Trace* trace = admission.trace()) {
    trace->note(kToClient,
                request.kind == Kind::pick ? "OKAY" : fmt::format("OKAY transport id {}", *id));
  }
  std::string okay = request.kind == Kind::pick ? "OKAY" : "OKAY" + store_le(*id);
  auto then = co_await reply(std::move(okay));
  if (*then == Then::done) co_return then;
  auto followed = co_await router->follow_up_pick(text, request);
  co_return followed ? then : followed.error();
}

Task<Result<DevicePtr>> Conversation::device_for(const Request& request) {
  auto device = co_await router->device_for(request);
  if (Status fit = device && check_device ? check_device(**device) : Status{}; !fit)
    co_return fit.error();
  co_return device;
}

Task<Result<DevicePtr>> Conversation::device_for_service(const std::string& text,
                                                         const Request& request) {
  auto device = co_await device_for(request);
  if (!device || text.size() < kMinPayload) co_return device;
  Status fits = co_await core_.access.check_length(*device, text.size());
  if (fits) co_return device;
  if (fits.error().is_answer()) co_return fits.error();
  co_return core_.gate.refuse(Refusal::policy, who.text(), fits.error());
}

Step Conversation::forward(const Request& request) {
  router->close_pick();
  auto command = parse_rule_command(request.command);
  DevicePtr device;
  if (request.command != "list-forward" && request.command != "killforward-all") {
    auto found = co_await router->device_for(request);
    if (!found) co_return found.error();
    device = *found;
  }
  if (!command) co_return co_await refuse(Refusal::malformed, command.error());
  Ip dialled = client.stream->socket()->local_address().ip();
  auto answer = co_await core_.forwards.run(*command, core_.address_owner(peer.client()), dialled,
                                            device, while_connected(*client.stream));
  if (answer) co_return co_await finish(*answer);
  log::warn("{} on {}: {} failed: {}", peer.text(), router->serial_of(request), request.command,
            answer.error().text);
  co_return answer.error();
}

Step Conversation::reverse(const Request& request) {
  if (!router->picked()) co_return adb_error("device offline (no transport)");
  router->close_pick();
  auto device = co_await device_for(request);
  if (!device) co_return device.error();
  if (!owner) owner = core_.address_owner(peer.client());
  auto answer = co_await core_.reverses.run(std::string(request.command), owner, *device,
                                            while_connected(*client.stream));
  co_return co_await finish("OKAY" + answer);
}

Step Conversation::reply(std::string bytes) const {
  // A proxy sends its steps together, and can use no reply before it has the last.
  if (!client.unread.empty()) bytes.erase(0, client.stream->send_corked(bytes).size);
  auto written = co_await client.write(bytes, after(kRequestTime));
  co_return written ? Then::next_request : Then::done;
}

Step Conversation::finish(std::string last_words) {
  router->close_pick();
  if (Trace* trace = admission.trace()) trace->reply(last_words);
  co_await client.finish(std::move(last_words));
  co_return Then::done;
}

Step Conversation::refuse(Refusal kind, Error reason) {
  return finish(fail_reply(core_.gate.refuse(kind, who.text(), std::move(reason))));
}

}  // namespace adbproxy
