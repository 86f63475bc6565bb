#include "proxy/lab/fleet/receipts.h"

#include <functional>
#include <string>
#include <utility>

#include "proxy/core/loop/loop.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/lab/fleet/confirm.h"
#include "proxy/lab/link/cause.h"
#include "proxy/lab/link/last_bytes.h"
#include "proxy/lab/link/link_session.h"
#include "proxy/lab/link/services.h"

namespace adbproxy {
namespace {

// Sends a request, and reads its OKAY.
Task<Result<UpstreamConnection>> ask_once(const Outages& outages, DevicePtr device,
                                          std::string text) {
  DeviceRequest request{std::move(text), kOutageTime};
  auto call = co_await outages.request_once(device, request);
  if (!call) co_return call.error();
  if (Status status = co_await call->read_status(after(kServerTime)); !status)
    co_return status.error();
  co_return std::move(call);
}

// The server can close a stream while its last packet is still on the way. Packets keep their
// order, so the device's refusal of a later open is the receipt.
Task<Status> check_end(const Outages& outages, DevicePtr device, uint64_t epoch, bool has_upload) {
  Status answer;
  if (has_upload && epoch_of(*device) == epoch) {
    auto call = co_await ask_once(outages, device, "adbproxy-receipt:");
    if (!call) answer = call.error();
  }
  if (Status present = co_await check_presence(outages, device, epoch); !present) co_return present;
  co_return answer || answer.error().is_answer() ? Status{} : answer;
}

}  // namespace

// The server takes a device offline before it closes its streams.
Task<Status> check_presence(const Outages& outages, DevicePtr device, uint64_t epoch) {
  Upstream& upstream = *device->upstream;
  Result<std::string> state = adb_error("gone");
  if (upstream.is_connected() && device->here()) co_await outages.wait(*device, after(kOutageTime));
  if (epoch_of(*device) == epoch && device->here()) {
    auto call = co_await ask_once(outages, device, "host:get-state");
    if (call) state = co_await call->read_text(after(kOutageTime));
    if (!call) state = call.error();
  }
  if (epoch_of(*device) != epoch || !upstream.is_connected() ||
      (!state && !state.error().is_answer()))
    co_return upstream.session().loss();
  if (state && *state == device->state) co_return Status{};
  co_return device_loss();
}

void confirm_end(const Outages& outages, BufferedStream& server, const DevicePtr& device) {
  server.add_layer<ConfirmLayer>(
      std::bind_front(check_end, std::cref(outages), device, epoch_of(*device)));
}

Task<Status> prepare_for_link(const Outages& outages, BufferedStream& server, DevicePtr device,
                              std::string_view service, uint64_t epoch) {
  server.add_layer<LastBytesLayer>();
  if (!outages.is_leased(*device) || !hides_its_end(kind_of_service(service))) co_return Status{};
  // The server also says "closed" both when nothing listens and when the device has gone.
  if (server.unread.starts_with('F')) co_return co_await check_presence(outages, device, epoch);
  confirm_end(outages, server, device);
  co_return Status{};
}

}  // namespace adbproxy
