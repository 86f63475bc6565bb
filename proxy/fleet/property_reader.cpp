#include "proxy/fleet/property_reader.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxProperties = 256 << 10;
constexpr size_t kReadsAtOnce = 32;  // each takes one of the server's files

}  // namespace

void PropertyReader::read(const std::vector<DevicePtr>& devices) {
  for (const DevicePtr& device : devices) {
    bool known = device->properties && !device->properties->is_booting();
    if (known || device->state != "device" || !reading_.insert(device).second) continue;
    pending_.insert(device);
    tasks_.add(follow(device));
  }
}

Task<> PropertyReader::follow(DevicePtr device) {
  for (Duration pause = 500ms; device->here(); pause = std::min<Duration>(pause * 2, 4s)) {
    auto output = co_await getprop(device);
    if (output) device->properties = std::make_shared<Properties>(*output);
    pending_.erase(device);
    progress.notify();
    on_read();
    if (output && !device->properties->is_booting()) break;
    co_await sleep_for(pause);
  }
  pending_.erase(device);
  reading_.erase(device);
}

Task<Result<std::string>> PropertyReader::getprop(DevicePtr device) {
  // The attempts take turns in that many lanes.
  auto turn = co_await turns_.take(std::to_string(attempts_++ % kReadsAtOnce));
  auto call = co_await call_device(device);
  if (!call) co_return call.error();
  Deadline deadline = after(kServerTime);
  if (auto sent = co_await call->send("shell:getprop"); !sent) co_return sent.error();
  // A device that refuses has no shell, and so no properties.
  if (auto status = co_await call->read_status(deadline); !status) {
    co_return status.error().is_answer() && device->here() ? Result<std::string>() : status.error();
  }
  BufferedSocket& shell = call->peer();
  while (!shell.ended && shell.unread.size() < kMaxProperties) {
    if (auto filled = co_await shell.fill(deadline); !filled && !shell.ended)
      co_return filled.error();
  }
  // An output that was cut short by the device's end would pass for a device without getprop.
  if (shell.unread.empty()) co_await sleep_for(200ms);
  co_return std::move(shell.unread);
}

}  // namespace adbproxy
