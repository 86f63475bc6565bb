#include "proxy/upstream/services.h"

#include "protocol/frame.h"
#include "protocol/packet.h"
#include "protocol/text.h"

namespace adbproxy {

Task<Result<UpstreamConnection>> call_device(DevicePtr device) {
  auto opened = co_await device->upstream->own_call();
  if (!opened) co_return opened.error();
  if (!device->here()) co_return adb_error("device '{}' not found", device->serial);
  opened->first_pick(Selector::of_id(device->origin.id));
  co_return std::move(opened);
}

Task<Result<std::string>> features_of(DevicePtr device) {
  if (device->features && device->here()) co_return *device->features;
  auto opened = co_await call_device(device);
  if (!opened) co_return opened.error();
  auto features =
      co_await opened->query(fmt::format("host-transport-id:{}:features", device->origin.id));
  if (features) device->features = *features;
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

Task<Result<BufferedSocket>> open_service(DevicePtr device, std::string service,
                                          Patience patience) {
  if (!is_device_service(service)) co_return error("'{}' is not a device service", service);
  if (auto fits = co_await check_length(device, service.size()); !fits) co_return fits.error();
  auto opened = co_await call_device(device);
  if (!opened) co_return opened.error();
  if (auto asked = co_await opened->ask(service, patience); !asked) co_return asked.error();
  co_return std::move(opened->peer());
}

}  // namespace adbproxy
