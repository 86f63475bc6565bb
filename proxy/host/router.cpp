#include "proxy/host/router.h"

#include <algorithm>
#include <array>
#include <utility>

#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "protocol/packet.h"
#include "protocol/text.h"
#include "proxy/upstream/device_calls.h"

namespace adbproxy {
namespace {

constexpr Duration kServerDialTime = 5min;  // the kernel gives up after about two

// These pick a device even when the request names none.
constexpr auto kDeviceCommands = std::to_array<std::string_view>(
    {"features", "get-state", "get-serialno", "get-devpath", "reconnect", "attach", "detach"});

}  // namespace

// With a list of our own, or a link's, a pick is answered at once, and goes upstream with the next
// request. If the list was behind, that fails. Any other pick is the server's to answer.
Task<Result<uint64_t>> Router::pick(const std::string& text, const Request& request) {
  call_.reset();
  picked_ = request.selector;
  if (fleet_.keeps_list()) {
    auto found = co_await resolver_.find(*picked_);
    if (!found) co_return found.error();
    pin(*found);
  } else {
    promised_ = fleet_.first().was_proxy() ? listed_device(*picked_) : nullptr;
  }
  if (promised_) co_return promised_->id;
  if (auto connected = co_await connect(); !connected) co_return connected.error();
  if (auto picked = co_await call_->ask(text); !picked) co_return picked.error();
  if (request.kind == Request::Kind::pick) co_return uint64_t{};
  auto id = co_await call_->read_transport_id();
  if (id) picked_ = Selector::of_id(*id);
  co_return id;
}

Task<Result<DevicePtr>> Router::device_for(const Request& request) {
  call_.reset();
  return resolver_.find(picked_.value_or(request.selector));
}

DevicePtr Router::listed_device(const Selector& selector) const {
  auto found = resolver_.select(selector);
  return found && *found && (*found)->online() && !(*found)->upstream->outage() ? *found : nullptr;
}

DevicePtr Router::linked_device(const Request& request) const {
  DevicePtr device = listed_device(picked_.value_or(request.selector));
  return device && device->upstream->link() && fleet_.all_tried() ? device : nullptr;
}

Task<Status> Router::connect() {
  if (call_) co_return Status{};
  auto opening = promised_ ? call_device(promised_, *picked_) : fleet_.first().call();
  co_return keep(co_await opening);
}

Status Router::keep(Result<UpstreamConnection> call) {
  if (!call) return call.error();
  call_.emplace(std::move(*call));
  return {};
}

Task<Status> Router::check_service(const std::string& text) {
  if (!picked_ || text.size() < kMinPayload) co_return Status{};
  auto device = co_await resolver_.find(*picked_);
  if (!device) co_return device.error();
  pin(*device);
  co_return co_await check_length(promised_, text.size());
}

void Router::pin(DevicePtr device) {
  call_.reset();
  promised_ = std::move(device);
  picked_ = Selector::of_id(promised_->id);
}

Task<Status> Router::send(const std::string& text, const Request& request, Patience patience,
                          std::string first_bytes) {
  if (fleet_.keeps_list() && request.kind != Request::Kind::service) {
    co_return co_await send_among_labs(text, request);
  }
  if (fleet_.keeps_list() && !picked_) co_return adb_error("device offline (no transport)");
  if (auto allowed = promised_ ? fleet_.check(client_, *promised_) : Status{}; !allowed)
    co_return allowed;
  Status sent;
  if (fleet_.keeps_list() && promised_ && !call_) {
    sent = keep(co_await send_to_device(promised_, text, patience, first_bytes));
  } else if (sent = co_await connect(); sent) {
    sent = co_await call_->send(text, patience);
  }
  if (!sent || request.kind != Request::Kind::service) co_return sent;
  // The device can be leased to someone else while it answers.
  promised_ = device_of(request);
  co_return promised_ ? fleet_.use(client_, promised_) : Status{};
}

// Scripts for network devices begin with `adb connect` and end with `adb disconnect`, which would
// take the device from the whole lab.
std::optional<std::string> Router::harmless_answer(const Request& request) const {
  auto [verb, name] = cut(request.command, ':');
  auto own = resolver_.find_own(name);
  if (!own) return std::nullopt;
  if (verb == "disconnect") return fmt::format("disconnected {}", name);
  DevicePtr device = own->first->devices().with_serial(own->second);
  if (verb != "connect" || !device || !device->online()) return std::nullopt;
  return fmt::format("already connected to {}", name);
}

Task<Status> Router::await_dial(const Request& request) {
  auto finished = co_await finish_reply();
  std::string_view address = request.command;
  if (finished && fleet_.keeps_list() && consume(address, "connect:")) {
    co_await fleet_.first().catch_up();
    Selector dialled{Selector::By::serial, std::string(address)};
    for (const DevicePtr& device : fleet_.first().devices().list()) {
      if (matches(device->origin, dialled)) rename_in_reply(*device);
    }
  }
  upstream().unread.erase(0, 4);
  co_return finished;
}

Task<Status> Router::send_among_labs(const std::string& text, const Request& request) {
  std::string_view command = request.command;
  bool names_device =
      request.kind == Request::Kind::host && (picked_ || request.selector.by != Selector::By::any);
  if (names_device || std::ranges::count(kDeviceCommands, command) > 0) {
    auto found = co_await resolver_.find_in_any_state(picked_.value_or(request.selector));
    if (!found) co_return found.error();
    promised_ = *found;
    const Device& device = *promised_;
    auto sent =
        keep(co_await send_to_device(promised_, fmt::format("host:{}", command), kServerTime));
    bool holds_serial = command == "get-serialno" || request.kind == Request::Kind::manage;
    if (sent && holds_serial) sent = co_await finish_reply();
    if (sent && holds_serial) rename_in_reply(device);
    co_return sent;
  }
  if (request.kind == Request::Kind::manage && consume(command, "disconnect:"))
    co_return co_await disconnect(command);

  if (request.dials() && consume(command, "connect:")) {
    if (auto own = resolver_.find_own(command)) {
      auto lab = std::ranges::find(fleet_.upstreams(), own->first->lab(), &Upstream::lab);
      co_return co_await send_to(*lab, "host:connect:" + own->second);
    }
    if (auto held = resolver_.find_alias(command)) co_return *held;
  }
  auto sent = co_await send_to(fleet_.first(), text);
  if (sent && request.kind == Request::Kind::drop_all) co_await fleet_.first().catch_up();
  co_return sent;
}

Task<Status> Router::send_to(Upstream& upstream, std::string text) {
  if (auto kept = keep(co_await upstream.own_call()); !kept) co_return kept;
  co_return co_await call_->send(text);
}

Task<Status> Router::disconnect(std::string_view target) {
  Selector selector{Selector::By::serial, std::string(target)};
  auto found = co_await resolver_.find_in_any_state(selector);
  if (!found && found.error().kind != Error::Kind::not_found) co_return found.error();
  // The server reads an address more loosely than we do, and might find a leased device by it.
  if (!found)
    co_return adb_error("no such device '{}{}'", target, contains(target, ":") ? "" : ":5555");
  Upstream& upstream = *(*found)->upstream;
  std::string text = "host:disconnect:" + (*found)->origin.serial;
  auto sent = co_await send_to(upstream, text);
  if (sent) sent = co_await finish_reply();
  if (!sent) co_return sent;
  rename_in_reply(**found);
  co_await upstream.catch_up();
  co_return sent;
}

// Reads on until the text after OKAY or FAIL is whole.
Task<Status> Router::finish_reply() {
  BufferedStream& server = upstream();
  for (Deadline deadline = after(kServerDialTime); !server.ended;) {
    std::string_view text =
        std::string_view(server.unread).substr(std::min<size_t>(4, server.unread.size()));
    if (auto taken = take_frame(text); !taken || *taken) break;
    auto filled = co_await server.fill(deadline);
    if (!filled && !server.ended) co_return error("the adb server did not finish its answer");
  }
  co_return Status{};
}

void Router::rename_in_reply(const Device& device) {
  std::string& reply = upstream().unread;
  size_t at = reply.rfind(device.origin.serial);
  if (at == npos || at < 8 || device.serial == device.origin.serial) return;
  reply.replace(at, device.origin.serial.size(), device.serial);
  reply = reply.substr(0, 4) + frame(reply.substr(8));
}

DevicePtr Router::device_of(const Request& request) const {
  if (promised_ || (!picked_ && request.selector.by == Selector::By::any)) return promised_;
  auto found = resolver_.select(picked_ ? *picked_ : request.selector);
  return found ? *found : nullptr;
}

std::string Router::serial_of(const Request& request) const {
  if (DevicePtr device = device_of(request)) return device->serial;
  return (picked_ ? *picked_ : request.selector).serial.substr(0, 200);
}

}  // namespace adbproxy
