#include "proxy/core/upstream/device_access.h"

#include <memory>
#include <utility>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/core/upstream/upstream.h"

namespace adbproxy {

constexpr Duration kTurnTime = 2min;

void add_pick(UpstreamConnection& call, const Device& device, const Selector& pick) {
  uint64_t id = device.origin.id;
  if (pick.by == Selector::By::id) return call.add_step(Selector::of_id(id).request());
  call.add_step(pick.request(), id);
}

Task<Status> send_request(UpstreamConnection& call, const Device& device,
                          const DeviceRequest& request) {
  if (!device.here()) co_return adb_error("device '{}' not found", device.serial);
  std::string text = request.text;
  // A `host:` request is answered in any state, in which a pick would fail. It names the id
  // instead.
  if (std::string_view command = request.text; consume(command, "host:")) {
    text = fmt::format("host-transport-id:{}:{}", device.origin.id, command);
  } else {
    add_pick(call, device, request.pick);
  }
  if (Status prepared = co_await call.prepare(); !prepared) co_return prepared;
  if (Status permitted = request.permit ? request.permit() : Status{}; !permitted)
    co_return permitted;
  if (request.on_sending) request.on_sending();
  co_return co_await call.send(text, request.patience, request.first_bytes);
}

Task<Status> DeviceAccess::wait_for(DevicePtr device) { return device->upstream->wait_until_up(); }

Task<Result<UpstreamConnection>> DeviceAccess::request(DevicePtr device, DeviceRequest request) {
  auto call = co_await device->upstream->own_call();
  if (!call) co_return call.error();
  if (Status sent = co_await send_request(*call, *device, request); !sent) co_return sent.error();
  co_return std::move(call);
}

// scrcpy tells its streams apart by their order, so opens of one abstract socket take turns. Those
// who use TCP would rather not wait.
Task<Result<BufferedStream>> DeviceAccess::send(Client /*client*/, DevicePtr device,
                                                DeviceRequest request) {
  std::unique_ptr<KeyedMutex::Lock> turn;
  if (request.text.starts_with("localabstract:")) {
    Patience patience(1s, [&, end = after(kTurnTime)] {
      return !passed(end) && !request.patience.is_abandoned();
    });
    turn = co_await abstract_opens_.take(device->serial + request.text, patience);
    if (!turn) co_return error("the device has not answered earlier opens of {}", request.text);
    if (device->upstream->session().keeps_order()) request.on_sending = [&] { turn.reset(); };
  }
  auto call = co_await this->request(device, std::move(request));
  if (!call) co_return call.error();
  co_return call->take_stream();
}

Task<Result<BufferedStream>> DeviceAccess::open(Client client, DevicePtr device,
                                                std::string service, Patience patience) {
  if (!is_device_service(service)) co_return error("'{}' is not a device service", service);
  if (auto fits = co_await check_length(device, service.size()); !fits) co_return fits.error();
  DeviceRequest request{service, patience};
  auto server = co_await send(client, device, request);
  if (!server) co_return server.error();
  if (auto opened = co_await read_status(*server, after(kServerTime)); !opened)
    co_return device->upstream->unreachable(opened.error());
  co_return std::move(server);
}

Task<Result<std::string>> DeviceAccess::features_of(DevicePtr device) {
  if (device->features && device->here()) co_return *device->features;
  DeviceRequest question{"host:features", kServerTime};
  auto call = co_await request(device, question);
  if (!call) co_return call.error();
  if (auto status = co_await call->read_status(after(kServerTime)); !status)
    co_return status.error();
  auto features = co_await call->read_text(after(kServerTime));
  if (features) device->features = *features;
  co_return features;
}

// The server does not tell a device's max payload. It grew in the Android release that brought
// shell_v2, which is how adb's own client decides.
Task<Status> DeviceAccess::check_length(DevicePtr device, size_t service_size) {
  if (service_size < kMinPayload) co_return Status{};
  auto known = co_await features_of(device);
  if (!known) co_return known.error();
  size_t most = list_has(*known, "shell_v2") ? kMaxFrameText : kMinPayload - 1;
  if (service_size <= most) co_return Status{};
  co_return error("a request of {} bytes is too long for {}, which takes {}", service_size,
                  device->serial, most);
}

}  // namespace adbproxy
