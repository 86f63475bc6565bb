#include "proxy/core/upstream/device_access.h"

#include <cstdint>
#include <string_view>
#include <utility>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/device/packet.h"
#include "proxy/lab/fleet/confirm.h"
#include "proxy/lab/link/cause.h"

namespace adbproxy {
namespace {

// A request that was sent into a blackout may have run, so it is waited for and not repeated. TCP
// doubles its pauses, and can take as long again to deliver it.
constexpr Duration kBlackoutReplyTime = 2 * kOutageTime;

// A `host:` request is answered in any state, in which a pick would fail. It names the id instead.
std::string addressed(const Device& device, std::string_view request) {
  if (!consume(request, "host:")) return std::string(request);
  return fmt::format("host-transport-id:{}:{}", device.origin.id, request);
}

// A failure `is_final` if the request may have run, or may not be sent.
Task<Result<UpstreamConnection>> send_once(DevicePtr device, DeviceRequest& request,
                                           bool& is_final) {
  auto pick = request.text.starts_with("host:") ? std::nullopt : std::optional(request.pick);
  Upstream& upstream = *device->upstream;
  uint64_t epoch = upstream.epoch();
  auto call = co_await call_device(device, pick);
  if (!call) co_return call.error();
  // The call has waited out a restart of the lab, and the device's reverses are not back yet.
  if (upstream.epoch() != epoch && upstream.awaits(*device)) co_return upstream.loss();
  if (auto prepared = co_await call->prepare(); !prepared) co_return prepared.error();
  if (Status permitted = request.permit ? request.permit() : Status{}; !permitted) {
    is_final = true;
    co_return permitted.error();
  }
  if (request.on_sending) request.on_sending();
  auto sent =
      co_await call->send(addressed(*device, request.text), request.patience, request.first_bytes);
  if (sent) co_return std::move(call);
  bool only_reads = request.text == "host:features" || request.text.starts_with("host:get-");
  is_final = call->may_have_run() && !only_reads;
  co_return sent.error();
}

// The server can close a stream while its last packet is still on the way. Packets keep their
// order, so the device's refusal of a later open is the receipt.
Task<Status> check_end(DevicePtr device, uint64_t epoch, bool ends_with_upload) {
  Status answer;
  if (ends_with_upload && epoch_of(*device) == epoch) {
    auto call = co_await call_device(device, Selector::of_id(device->id));
    if (call) answer = co_await call->ask("adbproxy-receipt:", kOutageTime);
    if (!call) answer = call.error();
  }
  if (Status present = co_await check_presence(device, epoch); !present) co_return present;
  co_return answer || answer.error().is_answer() ? Status{} : answer;
}

}  // namespace

Task<Status> wait_for_lab(DevicePtr device) {
  Upstream& upstream = *device->upstream;
  for (Deadline deadline = after(kOutageTime);;) {
    co_await upstream.wait_while_away(*device, deadline, Upstream::Wait::for_all);
    uint64_t epoch = upstream.epoch();
    Status up = co_await upstream.wait_until_up();
    // An outage that has only just begun shows in the second wait.
    bool was_away = !up || upstream.epoch() != epoch;
    if (!was_away || !upstream.awaits(*device) || passed(deadline)) co_return up;
  }
}

Task<Result<UpstreamConnection>> send_to_device(DevicePtr device, DeviceRequest request) {
  Upstream& upstream = *device->upstream;
  auto what =
      request.text.starts_with("reverse:") ? Upstream::Wait::for_lab : Upstream::Wait::for_all;
  uint64_t start = now_ms();
  Deadline deadline = after(kOutageTime);
  for (Backoff backoff(50ms, 2s);; co_await backoff.pause()) {
    co_await upstream.wait_while_away(*device, deadline, what);
    // A command that was given up may have been run again.
    if (now_ms() > start && request.patience.is_abandoned()) co_return error("its client has left");
    bool is_final = false;
    auto call = co_await send_once(device, request, is_final);
    if (call || is_final || !upstream.awaits(*device) || passed(deadline))
      co_return std::move(call);
  }
}

Task<Result<UpstreamConnection>> send_to_device(DevicePtr device, std::string text,
                                                Patience patience) {
  return send_to_device(std::move(device), {std::move(text), std::move(patience)});
}

Task<Result<UpstreamConnection>> call_device(DevicePtr device, std::optional<Selector> pick) {
  auto opened = co_await device->upstream->own_call(device.get());
  if (!opened) co_return opened.error();
  if (!device->here()) co_return adb_error("device '{}' not found", device->serial);
  uint64_t id = device->origin.id;
  if (pick && pick->by == Selector::By::id) opened->add_step(Selector::of_id(id).request());
  if (pick && pick->by != Selector::By::id) opened->add_step(pick->request(), id);
  if (device->upstream->awaits(*device)) opened->allow(kBlackoutReplyTime);
  co_return std::move(opened);
}

Task<Result<std::string>> features_of(DevicePtr device) {
  if (device->features() && device->here()) co_return *device->features();
  auto opened = co_await send_to_device(device, "host:features", kServerTime);
  if (!opened) co_return opened.error();
  if (auto status = co_await opened->read_status(after(kServerTime)); !status)
    co_return status.error();
  auto features = co_await opened->read_text(after(kServerTime));
  if (features) device->learn_features(*features);
  co_return features;
}

// The server does not tell a device's max payload. It grew in the Android release that brought
// shell_v2, which is how adb's own client decides.
Task<Status> check_length(DevicePtr device, size_t service_size) {
  if (service_size < kMinPayload) co_return Status{};
  auto known = co_await features_of(device);
  if (!known) co_return known.error();
  size_t most = list_has(*known, "shell_v2") ? kMaxFrameText : kMinPayload - 1;
  if (service_size <= most) co_return Status{};
  co_return error("a request of {} bytes is too long for {}, which takes {}", service_size,
                  device->serial, most);
}

uint64_t epoch_of(const Device& device) { return device.upstream->epoch() + device.returns; }

// The server takes a device offline before it closes its streams.
Task<Status> check_presence(DevicePtr device, uint64_t epoch) {
  Upstream& upstream = *device->upstream;
  Result<std::string> state = adb_error("gone");
  if (upstream.is_connected() && device->here())
    co_await upstream.wait_while_away(*device, after(kOutageTime), Upstream::Wait::for_lab);
  if (epoch_of(*device) == epoch && device->here()) {
    auto call = co_await call_device(device, std::nullopt);
    if (call) state = co_await call->query(addressed(*device, "host:get-state"), kOutageTime);
    if (!call) state = call.error();
  }
  if (epoch_of(*device) != epoch || !upstream.is_connected() ||
      (!state && !state.error().is_answer()))
    co_return upstream.loss();
  if (state && *state == device->state) co_return Status{};
  co_return device_loss();
}

void confirm_end(BufferedStream& server, const DevicePtr& device) {
  server.add_layer<ConfirmLayer>(std::bind_front(check_end, device, epoch_of(*device)));
}

}  // namespace adbproxy
