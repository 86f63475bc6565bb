#include "proxy/lab/host/service_stream.h"

#include <cstdint>
#include <optional>
#include <string_view>
#include <tuple>
#include <utility>

#include "protocol/bytes.h"
#include "protocol/text.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/relay/relay.h"
#include "proxy/core/relay/shell_layer.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/lab/cache/uploads.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/services.h"
#include "proxy/lab/sync/read_ahead.h"
#include "proxy/lab/sync/sync_follower.h"
#include "proxy/lab/sync/sync_layer.h"

namespace adbproxy {

Task<Status> ServiceStream::open(DevicePtr device, Selector pick, std::string service) {
  auto upload = Upload::of(parts_.fleet, parts_.cache, who_, service, device);
  if (auto token = upload ? upload->wants_our_answers() : std::nullopt)
    co_return parts_.cache->answer_on(*token, client_, admission_);

  ServiceKind kind = kind_of_service(service);

  DeviceRequest request{service, while_connected(*client_.stream), {}, pick};
  OnEnd on_end = parts_.fleet.announce(client_, *device, service);
  bool is_early = service == "sync:" && client_.unread.empty() && device->state == "device" &&
                  upstream_of(*device)->is_linked() && parts_.fleet.outages.awaits(*device);
  if (is_early) request.first_bytes = co_await accept_sync_early();

  auto sending =
      upload ? upload->send(request, admission_.trace()) : parts_.fleet.send(who_, device, request);
  auto server = co_await sending;
  Status opened = server ? Status{} : server.error();
  if (is_early && opened) opened = co_await read_status(*server, after(kServerTime));
  if (!opened) parts_.fleet.note_bad_reply(device);
  if (!opened && !is_early) co_return opened;
  if (!opened) {
    log::warn("cannot open sync: on {}: {}", device->serial, opened.error().text);
    co_await fail_sync(request.first_bytes, opened.error());
    co_return Status{};
  }

  admission_.open(who_, device->serial, upload ? upload->name() : service);
  if (is_early) {
    admission_.count(kFromClient, request.first_bytes.size(), request.first_bytes);
    client_.add_layer<SyncLayer>(request.first_bytes + client_.unread);
  } else if (Trace* trace = admission_.trace()) {
    trace->expect_reply(false);
  }
  // Only the proxy nearest to the client reads ahead, so that every round trip is saved, and once.
  std::string_view replies = server->unread;
  if (service == "sync:" && upstream_of(*device)->is_linked() &&
      client_.stream->socket() != nullptr && (is_early || consume(replies, "OKAY")))
    add_read_ahead(*server, parts_.fleet, who_, device, request.first_bytes, replies);
  // On a link, the proxy at its far end hears of a cut, and tells its client.
  if (kind == ServiceKind::shell && server->unread.starts_with("OKAY") &&
      client_.stream->socket() != nullptr)
    client_.add_layer<ShellLayer>();
  parts_.relays.start(std::move(client_), std::move(*server), std::move(admission_), on_end);
  co_return Status{};
}

// A push or a pull saves a round trip if its first request travels with `sync:`. So for a far
// device that is leased and online this says OKAY at once, and gives the client's first bytes.
Task<std::string> ServiceStream::accept_sync_early() {
  constexpr size_t kMaxFirstBytes = 1024;  // too few for the cache to offer any
  if (auto written = co_await client_.write("OKAY", after(kRequestTime)); written)
    std::ignore = co_await client_.fill(after(10ms));
  std::string first_bytes = client_.unread.substr(0, kMaxFirstBytes);
  client_.unread.erase(0, first_bytes.size());
  co_return first_bytes;
}

// After our OKAY only sync's own words can tell the client. adb aborts at a bare close.
Task<> ServiceStream::fail_sync(std::string requests, Error cause) {
  client_.unread.insert(0, requests);
  for (Deadline deadline = after(kRequestTime);;) {
    auto head = co_await client_.read(8, deadline);
    auto reply = head ? failed_stat_reply(*head) : std::nullopt;
    if (!reply) break;
    std::ignore = co_await client_.read(load_le<uint16_t>(head->substr(4)), deadline);
    std::ignore = co_await client_.write(*reply, deadline);
  }
  co_await client_.finish(sync_failure(cause));
}

}  // namespace adbproxy
