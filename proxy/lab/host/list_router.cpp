#include "proxy/lab/host/list_router.h"

#include <algorithm>
#include <array>
#include <utility>

#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/host/link_router.h"
#include "proxy/lab/host/listing.h"
#include "proxy/lab/link/lab_upstream.h"

namespace adbproxy {
namespace {

// These pick a device even when the request names none.
constexpr auto kDeviceCommands = std::to_array<std::string_view>(
    {"features", "get-state", "get-serialno", "get-devpath", "reconnect", "attach", "detach"});

Task<Result<BufferedStream>> send_to(Upstream& upstream, std::string text,
                                     Patience patience = kServerTime) {
  auto call = co_await upstream.own_call();
  if (!call) co_return call.error();
  if (auto sent = co_await call->send(text, patience); !sent) co_return sent.error();
  co_return call->take_stream();
}

void rename_in_reply(std::string& reply, const Device& device) {
  size_t at = reply.rfind(device.origin.serial);
  if (at == npos || at < 8 || device.serial == device.origin.serial) return;
  reply.replace(at, device.origin.serial.size(), device.serial);
  reply = reply.substr(0, 4) + frame(reply.substr(8));
}

}  // namespace

// It goes upstream with the next request. If our list was behind, that fails.
Task<Result<uint64_t>> ListRouter::pick(const std::string& /*text*/, const Request& request) {
  auto found = co_await find(request.selector);
  if (!found) co_return found.error();
  picked_ = Selector::of_id((*found)->id);
  co_return picked_->id;
}

Task<Result<DevicePtr>> ListRouter::device_for(const Request& request) {
  return find(selector_of(request));
}

Task<Result<DevicePtr>> ListRouter::find(Selector selector) {
  auto found = co_await resolver_.find(std::move(selector));
  if (!found) fleet_.outages.note_list_use();
  co_return found;
}

std::optional<Router::Answer> ListRouter::answer(const Request& request, BufferedStream& client) {
  if (request.kind == Request::Kind::version) return answer_with(fleet_.version());
  if (DevicePtr device =
          request.command == "reconnect" ? if_usable(select(selector_of(request))) : nullptr)
    fleet_.announce(client, *device, request.command);
  if (request.kind == Request::Kind::manage) return harmless_answer(request);
  if (request.is_about_all_devices()) return answer_from_list(fleet_, client_, client, request);
  if (request.command != "features") return std::nullopt;
  return remembered_features(fleet_, select(selector_of(request)));
}

DevicePtr ListRouter::select(const Selector& selector) const {
  auto found = resolver_.select(selector);
  return found ? *found : nullptr;
}

// Scripts for network devices begin with `adb connect` and end with `adb disconnect`, which would
// take the device from the whole lab.
std::optional<Router::Answer> ListRouter::harmless_answer(const Request& request) const {
  auto [verb, name] = cut(request.command, ':');
  auto own = resolver_.find_own(name);
  bool is_job = fleet_.holds.is_confined({});
  if (is_job && verb == "connect" && !own && !may_redial(name))
    return aliases_.connect(client_, std::string(name));
  if (verb == "disconnect" && (own || aliases_.disconnect(name)))
    return answer_with(fmt::format("disconnected {}", name));
  DevicePtr device = own ? own->first->devices().with_serial(own->second) : nullptr;
  if (verb != "connect" || !device || !device->online()) return std::nullopt;
  return answer_with(fmt::format("already connected to {}", name));
}

bool ListRouter::may_redial(std::string_view address) const {
  auto own = resolver_.find_own(address);
  std::string holder = client_.link.empty() ? client_.address.text() : client_.link;
  return std::ranges::any_of(fleet_.holds.held_by(holder), [&](const DeviceKey& key) {
    // A hub has put its lab's name in front.
    return contains(key.second, ":") &&
           (key == own || ('.' + key.second).ends_with('.' + with_default_port(address)));
  });
}

Task<Result<BufferedStream>> ListRouter::send(const std::string& text, const Request& request,
                                              const Stream& client) {
  if (request.kind == Request::Kind::service) co_return adb_error("device offline (no transport)");
  std::string_view command = request.command;
  bool names_device =
      request.kind == Request::Kind::host && (picked_ || request.selector.by != Selector::By::any);
  if (names_device || std::ranges::count(kDeviceCommands, command) > 0)
    co_return co_await ask_about_device(request);
  if (request.kind == Request::Kind::manage && consume(command, "disconnect:"))
    co_return co_await disconnect(command);
  if (request.dials() && consume(command, "connect:")) co_return co_await connect(text, command);
  co_await fleet_.wait_for_lab_of(client_);
  // As with plain adb, a job waits for a server that stands still. Another proxy decides for
  // itself.
  bool waits = !client_.link.empty() || fleet_.holds.is_confined(client_);
  Patience patience = waits ? while_connected(client) : kServerTime;
  auto server = co_await send_to(fleet_.first(), text, patience);
  if (server && request.kind == Request::Kind::drop_all) co_await fleet_.first().catch_up();
  co_return std::move(server);
}

Task<Result<BufferedStream>> ListRouter::ask_about_device(const Request& request) {
  auto device = co_await resolver_.find_in_any_state(selector_of(request));
  if (!device || !(*device)->online()) fleet_.outages.note_list_use();
  if (!device) co_return device.error();
  DeviceRequest question{fmt::format("host:{}", request.command), kServerTime};
  auto call = co_await fleet_.request(*device, question);
  if (!call) co_return call.error();
  if (request.command == "get-serialno" || request.kind == Request::Kind::manage) {
    if (auto finished = co_await finish_reply(call->peer()); !finished) co_return finished.error();
    rename_in_reply(call->peer().unread, **device);
  }
  co_return call->take_stream();
}

Task<Result<BufferedStream>> ListRouter::connect(const std::string& text,
                                                 std::string_view address) {
  if (auto own = resolver_.find_own(address)) {
    auto lab = std::ranges::find(fleet_.upstreams(), own->first->lab(), &LabUpstream::lab);
    co_return co_await send_to(*lab, "host:connect:" + own->second);
  }
  if (auto held = resolver_.find_alias(address)) co_return *held;
  co_return co_await send_to(fleet_.first(), text);
}

Task<Status> ListRouter::await_dial(BufferedStream& server, const Request& request) {
  auto finished = co_await finish_reply(server);
  std::string_view address = request.command;
  if (!finished || !consume(address, "connect:")) co_return finished;
  co_await fleet_.first().catch_up();
  Selector dialled{Selector::By::serial, std::string(address)};
  for (const DevicePtr& device : fleet_.first().devices().list()) {
    if (matches(device->origin, dialled)) rename_in_reply(server.unread, *device);
  }
  co_return finished;
}

Task<Result<BufferedStream>> ListRouter::disconnect(std::string_view target) {
  Selector selector{Selector::By::serial, std::string(target)};
  auto found = co_await resolver_.find_in_any_state(selector);
  if (!found && found.error().kind != Error::Kind::not_found) co_return found.error();
  // The server reads an address more loosely than we do, and might find a leased device by it.
  if (!found) co_return adb_error("no such device '{}'", with_default_port(target));
  Upstream& upstream = *(*found)->upstream;
  auto server = co_await send_to(upstream, "host:disconnect:" + (*found)->origin.serial);
  if (!server) co_return server.error();
  if (auto finished = co_await finish_reply(*server); !finished) co_return finished.error();
  rename_in_reply(server->unread, **found);
  co_await upstream.catch_up();
  co_return std::move(server);
}

}  // namespace adbproxy
