#include "proxy/fleet/property_reader.h"

#include <algorithm>
#include <memory>
#include <utility>

#include "protocol/text.h"
#include "protocol/want.h"
#include "proxy/net/buffered_stream.h"
#include "proxy/upstream/connection.h"
#include "proxy/upstream/device_calls.h"

namespace adbproxy {

void PropertyReader::read(const std::vector<DevicePtr>& devices) {
  for (const DevicePtr& device : devices) {
    bool known = device->properties() && !device->properties()->is_booting();
    if (known || device->state != "device" || !reading_.insert(device).second) continue;
    pending_.insert(device);
    tasks_.add(follow(device));
  }
}

Task<Status> PropertyReader::read_now(DevicePtr device, Duration time) {
  auto turn = co_await turns_.take("getprop");
  Task<Result<std::string>> asking = getprop(device);
  if (bool answered = co_await FirstOf(after(time), asking); !answered)
    co_return error("it does not answer in {} s", time / 1s);
  auto output = asking.result();
  if (!output) co_return output.error();
  auto properties = std::make_shared<Properties>(*output);
  if (properties->get("boot_id").empty() && device->properties() &&
      !device->properties()->get("boot_id").empty())
    co_return error("its shell has stopped working");
  device->learn_properties(properties);
  co_return Status{};
}

Task<Result<std::string>> PropertyReader::getprop(DevicePtr device) {
  auto call = co_await send_to_device(device, kCommand, kDeviceTime);
  if (!call) co_return call.error();
  // A device that refuses has no shell, and so no properties.
  if (auto status = co_await call->read_status(Deadline::never); !status) {
    co_return status.error().is_answer() && device->here() ? Result<std::string>() : status.error();
  }
  BufferedStream& shell = call->peer();
  while (!shell.ended && shell.unread.size() < kMaxProperties) {
    if (auto filled = co_await shell.fill(Deadline::never); !filled && !shell.ended)
      co_return filled.error();
  }
  // An output that was cut short by the device's end would pass for a device with few properties.
  if (!contains(shell.unread, "[boot_id]")) co_await sleep_for(200ms);
  if (!device->here()) co_return error("it went while it answered");
  co_return std::move(shell.unread);
}

Task<> PropertyReader::follow(DevicePtr device) {
  for (Duration pause = 500ms; device->here(); pause = std::min<Duration>(pause * 2, 4s)) {
    Status answered = co_await read_now(device, kServerTime);
    pending_.erase(device);
    progress.notify();
    on_read();
    if (answered && !device->properties()->is_booting()) break;
    co_await sleep_for(pause);
  }
  pending_.erase(device);
  reading_.erase(device);
}

}  // namespace adbproxy
