#include "proxy/lab/job/encounters.h"

#include <functional>
#include <utility>

#include "proxy/core/gate/client.h"
#include "proxy/lab/fleet/device_watch.h"
#include "proxy/lab/fleet/receipts.h"
#include "proxy/lab/link/cause.h"
#include "proxy/lab/link/link_session.h"

namespace adbproxy {
namespace {

// A lab that has just come back is linked again within this time.
constexpr Duration kNoticeReturnTime = 2s;
// A link or a server that is away has given its own cause by then.
constexpr Duration kLastWordTime = kOutageTime + 15s;
// A command that has passed is not held up for long, only to learn the words for a fault.
constexpr Duration kCauseTime = 10s;

}  // namespace

DevicePtr Encounters::Leased::listed() const {
  DevicePtr device = key.first->devices().with_serial(key.second);
  return device && device->online() && !passed(device->awaited_until) ? device : nullptr;
}

Encounters::Encounters(Fleet& fleet, const std::vector<DevicePtr>& devices, Verdict& verdict)
    : fleet_(fleet), verdict_(verdict) {
  for (const DevicePtr& device : devices) devices_.push_back({key_of(*device), device->serial});
  fleet.outages.follower = this;
  following_ = follow_presence();
  for (const Leased& leased : devices_) watches_.add(watch(leased));
}

void Encounters::request_failed(const Device& device, const Error& cause) {
  verdict_.note_absence(device.serial, cause, steady_now());
}

void Encounters::reply_was_bad(const DevicePtr& device) { checks_.add(confirm_absence(device)); }

Task<> Encounters::confirm_absence(DevicePtr device) {
  Status present = co_await check_presence(fleet_.outages, device, epoch_of(*device));
  if (!present) request_failed(*device, present.error());
}

void Encounters::list_was_used() {
  for (const Leased& leased : devices_) {
    if (!leased.listed()) verdict_.note_absence(leased.serial, device_loss(), steady_now());
  }
}

void Encounters::check_stream(DevicePtr device, uint64_t epoch, Verdict::Stay stay) {
  checks_.add(confirm(std::move(device), epoch, std::move(stay)));
}

Task<> Encounters::confirm(DevicePtr device, uint64_t epoch, Verdict::Stay stay) {
  Millis ended = steady_now();
  Status present = co_await check_presence(fleet_.outages, device, epoch);
  if (!present) verdict_.note_failure(stay, present.error(), false, ended);
}

Task<> Encounters::follow_presence() {
  for (;; co_await fleet_.changed.wait()) {
    for (const Leased& leased : devices_) {
      DevicePtr device = leased.listed();
      verdict_.note_presence(leased.serial, device && device->here(), steady_now());
    }
  }
}

// Only the lab can tell an unplugged device from an adb server that has stopped.
Task<> Encounters::watch(const Leased& leased) {
  std::function on_leave = [&] { verdict_.note_fault(leased.serial, device_loss()); };
  for (Client job; !is_concluding_;) {
    if (DevicePtr device = leased.listed(); device && device->here()) {
      Status seen = co_await watch_device(fleet_, job, device, on_leave, conclusion());
      if (!seen) verdict_.note_fault(leased.serial, seen.error());
    }
    Task<bool> change = until(fleet_.changed);
    Task<bool> end = conclusion();
    co_await FirstOf(after(1s), change, end);
  }
}

Task<bool> Encounters::conclusion() {
  if (!is_concluding_) co_await concluding_.wait();
  co_return true;
}

Task<> Encounters::check_at_end(const Leased& leased) {
  Millis ended = steady_now();
  for (Deadline deadline = after(kNoticeReturnTime);; co_await sleep_for(100ms)) {
    DevicePtr device = leased.listed();
    Status present = device_loss();
    if (device) present = co_await check_presence(fleet_.outages, device, epoch_of(*device));
    if (present) co_return;
    if (passed(deadline)) co_return verdict_.note_absence(leased.serial, present.error(), ended);
  }
}

Task<> Encounters::conclude(bool has_failed) {
  for (const Leased& leased : devices_) {
    if (has_failed) checks_.add(check_at_end(leased));
  }
  Deadline deadline = after(kLastWordTime);
  Task<> checking = checks_.wait_until_idle();
  if (bool is_done = co_await FirstOf(deadline, checking); !is_done)
    verdict_.note_absence(devices_.front().serial,
                          error("the lab does not answer").as(Error::Kind::link_lost),
                          steady_now());
  if (!verdict_.awaits_cause()) co_return;
  // The job can notice a fault before the lab has told us.
  is_concluding_ = true;
  concluding_.notify();
  Task<> watching = watches_.wait_until_idle();
  if (!has_failed) deadline = after(kCauseTime);
  co_await FirstOf(deadline, watching);
}

}  // namespace adbproxy
