#include "proxy/lab/host/lab_server.h"

#include <fmt/format.h>

#include <utility>

#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/server/passing_router.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/host/job_shares.h"
#include "proxy/lab/host/link_router.h"
#include "proxy/lab/host/list_router.h"
#include "proxy/lab/host/service_stream.h"
#include "proxy/lab/link/services.h"

namespace adbproxy {
namespace {

Error restart_of(const Fleet& fleet) {
  bool is_hub = !fleet.upstreams().back().lab().empty();
  if (is_hub) return error("the hub's adbproxy was restarted").as(Error::Kind::hub_lost);
  return error("the lab's adbproxy was restarted").as(Error::Kind::lab_lost);
}

// What `adb devices` and `adbproxy devices` ask.
bool only_looks(const Request& request) {
  if (request.kind != Request::Kind::own) {
    return request.kind == Request::Kind::version || request.kind == Request::Kind::kill ||
           (request.is_about_all_devices() && !request.waits());
  }
  auto parsed = parse_link_request(request.command);
  return !parsed || parsed->verb != LinkRequest::Verb::leases;
}

Error keys_advice() {
  return error(
      "this lab has --keys, so its -l port only shows the devices. Use its TLS port with "
      "your key, or have its owner name your address in --allow");
}

}  // namespace

LabServer::LabServer(Core& core, const Parts& parts, Consoles& consoles, Web web, size_t max_jobs)
    : parts_(parts),
      consoles_(consoles),
      web_(std::move(web)),
      lease_streams_("jobs", "raise adbproxy's file limit", max_jobs),
      link_connections_("links", "raise adbproxy's file limit", max_jobs),
      owners_(parts),
      links_(restart_of(parts.fleet)),
      server_(core, std::bind_front(&LabServer::make_router, this), this) {
  parts.fleet.on_eviction([this](const Eviction& eviction) {
    owners_.evict(eviction);
    links_.evict(eviction);
  });
}

Link::OnStream LabServer::welcome_streams(Client client) {
  return [this, client](StreamPtr stream) {
    server_.welcome(BufferedStream(std::move(stream)), client);
  };
}

void LabServer::stop() {
  server_.stop_listening();
  is_stopping_ = true;
  stopping_.notify();
  owners_.close_those_without_reverses(restart());
}

// Whether it is one that the core alone would serve: adb itself, in front of one adb server.
bool LabServer::is_plain(const Conversation& conversation) const {
  return !parts_.fleet.keeps_list() && !is_on_link(conversation) &&
         parts_.fleet.first().server() != nullptr;
}

bool LabServer::may_use(const Conversation& conversation) const {
  return !conversation.who.key.empty() || !parts_.may_use || parts_.may_use(conversation.peer);
}

std::unique_ptr<Router> LabServer::make_router(const Conversation& conversation) {
  Fleet& fleet = parts_.fleet;
  if (is_plain(conversation))
    return std::make_unique<PassingRouter>(fleet.first(), fleet, conversation.who);
  if (fleet.keeps_list()) return std::make_unique<ListRouter>(fleet, aliases_, conversation.who);
  return std::make_unique<LinkRouter>(fleet, conversation.who);
}

std::optional<Step> LabServer::take_connection(Conversation& conversation) {
  if (is_on_link(conversation) || !may_be_http(conversation.client.unread)) return std::nullopt;
  return serve_http(conversation);
}

std::optional<Step> LabServer::take_request(Conversation& conversation, const std::string& text,
                                            const Request& request) {
  using Kind = Request::Kind;
  if (!may_use(conversation) && !only_looks(request))
    return conversation.refuse(Refusal::policy, keys_advice());
  if (request.kind == Kind::own) return link_request(conversation, request);
  // Plain adb's rules belong to its address. A link may come from anywhere, a tunnel included.
  bool needs_address =
      request.kind == Kind::forward || (request.kind == Kind::reverse && !conversation.owner);
  if (needs_address && is_on_link(conversation))
    return conversation.refuse(Refusal::policy, error("between proxies, only a link has rules"));
  if (request.kind == Kind::kill && !conversation.who.key.empty())
    return conversation.finish("OKAY");
  if (Status room = take_share(conversation, request); !room)
    return conversation.refuse(Refusal::limit, room.error());
  if (request.kind != Kind::service) return std::nullopt;
  bool needs_layers = conversation.router->picked() && !is_plain(conversation);
  if (!needs_layers && !text.starts_with("adbproxy-")) return std::nullopt;
  return service(conversation, text, request);
}

Step LabServer::serve_http(Conversation& conversation) const {
  BufferedStream& client = conversation.client;
  Deadline deadline = after(kRequestTime);
  while (client.unread.size() < 4 && may_be_http(client.unread)) {
    if (auto more = co_await client.fill(deadline); !more)
      co_return co_await conversation.refuse(Refusal::malformed,
                                             more.error().within("bad request"));
  }
  if (!may_be_http(client.unread)) co_return Then::next_request;

  auto request = co_await read_http_request(client, after(kRequestTime));
  if (!request) {
    int status = client.unread.size() >= kMaxHttpHead ? 431 : 400;
    Error reason =
        parts_.gate.refuse(Refusal::malformed, conversation.peer.text(), request.error());
    co_await client.finish(http_error(status, reason).bytes());
    co_return Then::done;
  }
  if (!may_use(conversation) && request->method != "GET" && request->method != "HEAD") {
    Error reason = parts_.gate.refuse(Refusal::policy, conversation.peer.text(), keys_advice());
    co_await client.finish(http_error(403, reason).bytes());
    co_return Then::done;
  }
  HttpResponse response =
      co_await web_.respond(*request, conversation.peer, conversation.is_admin());
  std::string bytes = response.bytes(request->method != "HEAD");
  if (Trace* trace = conversation.admission.trace()) {
    trace->request(request->method + ' ' + request->path);
    trace->ended(fmt::format("HTTP {}", response.status));
  }
  co_await client.finish(std::move(bytes));
  co_return Then::done;
}

Step LabServer::service(Conversation& conversation, const std::string& text,
                        const Request& request) {
  conversation.router->close_pick();
  auto device = co_await conversation.device_for_service(text, request);
  if (!device) co_return device.error();
  if (text == kWatchService && conversation.check_device)
    co_return co_await watch(conversation, *device);
  if (Status room = take_share(conversation, **device); !room)
    co_return co_await conversation.refuse(Refusal::limit, room.error());
  if (text == kConsoleService) co_return co_await console(conversation, *device);
  ServiceStream stream(parts_, conversation.who, conversation.client, conversation.admission);
  Selector pick = conversation.router->picked().value_or(Selector::of_id(0));
  if (auto opened = co_await stream.open(*device, pick, text); !opened) co_return opened.error();
  co_return Then::done;
}

Step LabServer::console(Conversation& conversation, DevicePtr device) {
  BufferedStream& client = conversation.client;
  auto stream = co_await consoles_.open(conversation.who, device, conversation.admission,
                                        while_connected(*client.stream));
  if (!stream) co_return stream.error();
  stream->unread.insert(0, "OKAY");
  parts_.relays.start(std::move(client), std::move(*stream), std::move(conversation.admission));
  co_return Then::done;
}

}  // namespace adbproxy
