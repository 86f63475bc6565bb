#include "proxy/upstream/device_calls.h"

#include <algorithm>
#include <cstdint>
#include <string_view>
#include <utility>

#include "protocol/frame.h"
#include "protocol/packet.h"
#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/system.h"
#include "proxy/upstream/upstream.h"

namespace adbproxy {
namespace {

// A request that was sent into a blackout may have run, so it is waited for and not repeated. TCP
// doubles its pauses, and can take as long again to deliver it.
constexpr Duration kBlackoutReplyTime = 2 * kOutageTime;

// Restoring a reverse must not wait for itself.
enum class AwaitReverses { yes, no };
Task<> wait_while_away(DevicePtr device, Deadline deadline, AwaitReverses reverses) {
  Upstream& upstream = *device->upstream;
  auto is_back = [&] {
    return device->here() && !upstream.outage() && !upstream.doubts_leases &&
           (reverses == AwaitReverses::no || device->restoring.expired());
  };
  while (upstream.awaits(*device) && !is_back() && !passed(deadline)) co_await sleep_for(20ms);
}

// A `host:` request is answered in any state, in which a pick would fail. It names the id instead.
std::string addressed(const Device& device, std::string_view request) {
  if (!consume(request, "host:")) return std::string(request);
  return fmt::format("host-transport-id:{}:{}", device.origin.id, request);
}

}  // namespace

Task<Status> wait_for_lab(DevicePtr device) {
  co_await wait_while_away(device, after(kOutageTime), AwaitReverses::yes);
  co_return co_await device->upstream->wait_until_up();
}

Task<Result<UpstreamConnection>> send_to_device(DevicePtr device, std::string request,
                                                Patience patience, std::string first_bytes) {
  Upstream& upstream = *device->upstream;
  bool only_reads = request == "host:features" || request.starts_with("host:get-");
  auto reverses = request.starts_with("reverse:") ? AwaitReverses::no : AwaitReverses::yes;
  auto pick = request.starts_with("host:") ? std::nullopt : std::optional(Selector::of_id(0));
  uint64_t start = now_ms();
  Deadline deadline = after(kOutageTime);
  for (Duration pause = 50ms;; pause = std::min<Duration>(pause * 2, 2s)) {
    co_await wait_while_away(device, deadline, reverses);
    // A command that was given up may have been run again. A forward's client need not stay.
    if (patience.wanted && now_ms() > start && !parse_socket_spec(request) && !patience.wanted())
      co_return error("its client has left");
    auto call = co_await call_device(device, pick);
    Status sent = call ? Status{} : call.error();
    if (call) sent = co_await call->send(addressed(*device, request), patience, first_bytes);
    if (sent) co_return std::move(call);
    bool may_have_run = call && call->may_have_run() && !only_reads;
    if (may_have_run || !upstream.awaits(*device) || passed(deadline)) co_return sent.error();
    co_await sleep_for(around(pause));
  }
}

Task<Result<UpstreamConnection>> call_device(DevicePtr device, std::optional<Selector> pick) {
  auto opened = co_await device->upstream->own_call();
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

Task<Result<BufferedStream>> open_service(DevicePtr device, std::string service,
                                          Patience patience) {
  if (!is_device_service(service)) co_return error("'{}' is not a device service", service);
  if (auto fits = co_await check_length(device, service.size()); !fits) co_return fits.error();
  auto opened = co_await send_to_device(device, service, patience);
  if (!opened) co_return opened.error();
  if (auto status = co_await opened->read_status(after(kServerTime)); !status)
    co_return status.error();
  co_return std::move(opened->peer());
}

}  // namespace adbproxy
