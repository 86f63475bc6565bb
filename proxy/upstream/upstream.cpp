#include "proxy/upstream/upstream.h"

#include "protocol/frame.h"
#include "protocol/packet.h"
#include "protocol/text.h"

namespace adbproxy {

Result<Call> Upstream::dial() {
  auto socket = dialer_.dial();
  if (!socket) return unreachable(name(), socket.error());
  return Call(std::move(*socket), name(), linked_);
}

Task<Status> Upstream::wait_until_up() {
  if (outage_) {
    wanted_.notify();
    co_await settled_.wait(after(kServerTime + 1s));
  }
  co_return outage_ ? *outage_ : Status{};
}

Task<Result<Call>> Upstream::call() {
  if (auto up = co_await wait_until_up(); !up) co_return up.error();
  co_return dial();
}

Task<Result<Call>> Upstream::call_device(DevicePtr device) {
  auto opened = co_await call();
  if (!opened) co_return opened.error();
  if (!device->here()) co_return adb_error("device '{}' not found", device->serial);
  // This also proves that the link stands, and so that the id still means the same device.
  if (linked_) opened->first(LinkRequest{LinkRequest::Verb::as, link_token_}.text());
  opened->first_pick(Selector::of_id(device->id));
  co_return std::move(opened);
}

Task<Result<DevicePtr>> Upstream::resolve(Selector selector) {
  auto opened = co_await call();
  if (!opened) co_return opened.error();
  if (auto picked = co_await opened->ask(selector.request()); !picked) co_return picked.error();
  if (selector.by != Selector::By::id) {
    auto id = co_await opened->read_transport_id();
    if (!id) co_return id.error();
    selector = Selector::of_id(*id);
  }
  // The list comes on another connection, and may be a moment behind.
  for (Deadline deadline = after(2s); !devices_.find(selector);) {
    bool changed = co_await listed_.wait(deadline);
    if (!changed) co_return adb_error("device offline");
  }
  co_return devices_.find(selector);
}

Task<Result<std::string>> Upstream::features(DevicePtr device) {
  auto opened = co_await call_device(device);
  if (!opened) co_return opened.error();
  co_return co_await opened->query(fmt::format("host-transport-id:{}:features", device->id));
}

// The server does not tell a device's max payload. It grew in the Android release that brought
// shell_v2, which is how adb's own client decides.
Task<Status> Upstream::check_length(DevicePtr device, size_t service_size) {
  if (service_size < kMinPayload) co_return Status{};
  auto known = co_await features(device);
  if (!known) co_return known.error();
  size_t most = list_has(*known, "shell_v2") ? kMaxFrameText : kMinPayload - 1;
  if (service_size <= most) co_return Status{};
  co_return error("a request of {} bytes is too long for {}, which takes {}", service_size,
                  device->serial, most);
}

Task<Result<Peer>> Upstream::open_service(DevicePtr device, std::string service) {
  if (!is_device_service(service)) co_return error("'{}' is not a device service", service);
  if (auto fits = co_await check_length(device, service.size()); !fits) co_return fits.error();
  auto opened = co_await call_device(device);
  if (!opened) co_return opened.error();
  if (auto asked = co_await opened->ask(service, kDeviceTime); !asked) co_return asked.error();
  co_return std::move(opened->peer());
}

// This bypasses call(): in a loop of proxies, each would wait for the next to come up.
Task<Result<bool>> Upstream::probe(std::string path) {
  if (list_has(path, instance_)) {
    co_return error("the upstream {} leads back to this adbproxy; check -u", name());
  }
  auto opened = dial();
  if (!opened) co_return opened.error();
  LinkRequest request{LinkRequest::Verb::probe, path.empty() ? instance_ : path + ',' + instance_};
  auto versions = co_await opened->query(request.text());
  if (versions && list_has(*versions, kLinkVersion)) co_return true;
  if (versions) co_return error("the adbproxy at {} lacks link version {}", name(), kLinkVersion);
  const Error& failure = versions.error();
  std::string_view reason = failure.text;
  if (!failure.verbatim) co_return failure;
  if (consume(reason, kOurPrefix)) co_return error("via {}: {}", name(), reason);
  co_return false;
}

}  // namespace adbproxy
