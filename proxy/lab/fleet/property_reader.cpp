#include "proxy/lab/fleet/property_reader.h"

#include <algorithm>
#include <memory>

#include "protocol/text.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/want.h"

namespace adbproxy {

void PropertyReader::read(const std::vector<DevicePtr>& devices) {
  std::erase_if(flagless_, [](const DevicePtr& device) { return device->gone(); });
  for (const DevicePtr& device : devices) {
    if (is_known(device) || device->state != "device" || reading_.contains(device)) continue;
    reading_.insert(device);
    pending_.insert(device);
    tasks_.add(follow(device));
  }
}

bool PropertyReader::is_known(const DevicePtr& device) const {
  return properties_of(*device) &&
         (!properties_of(*device)->is_booting() || flagless_.contains(device));
}

Task<Status> PropertyReader::read_now(DevicePtr device, Duration time) {
  auto turn = co_await turns_.take("getprop");
  Task<Result<std::string>> asking = getprop(device);
  if (bool answered = co_await FirstOf(after(time), asking); !answered)
    co_return error("it does not answer in {} s", time / 1s);
  auto output = asking.result();
  if (!output) co_return output.error();
  auto properties = std::make_shared<Properties>(*output);
  if (properties->get("boot_id").empty() && properties_of(*device) &&
      !properties_of(*device)->get("boot_id").empty())
    co_return error("its shell has stopped working");
  notes_of(*device).properties = properties;
  co_return Status{};
}

Task<Result<std::string>> PropertyReader::getprop(DevicePtr device) {
  DeviceRequest request{kCommand, kDeviceTime};
  auto call = co_await access_.request(device, request);
  if (!call) co_return call.error();
  if (auto status = co_await call->read_status(Deadline::never); !status) {
    if (!status.error().is_answer() || !device->here()) co_return status.error();
    co_return error("it refuses every shell, as a phone does in its set-up wizard");
  }
  BufferedStream& shell = call->peer();
  while (!shell.ended && shell.unread.size() < kMaxProperties) {
    if (auto filled = co_await shell.fill(Deadline::never); !filled && !shell.ended)
      co_return filled.error();
  }
  // An output that was cut short by the device's end would pass for a device with few properties.
  if (!contains(shell.unread, "[boot_id]")) co_await device->upstream->catch_up();
  if (!device->here()) co_return error("it went while it answered");
  if (shell.unread.empty()) co_return error("its shell has stopped working");
  co_return std::move(shell.unread);
}

Task<> PropertyReader::follow(DevicePtr device) {
  for (Duration pause = 500ms; device->here(); pause = std::min<Duration>(pause * 2, 4s)) {
    Status answered = co_await read_now(device, kServerTime);
    pending_.erase(device);
    progress.notify();
    on_read_();
    if (answered && is_known(device)) break;
    co_await sleep_for(pause);
  }
  pending_.erase(device);
  reading_.erase(device);
}

}  // namespace adbproxy
