#include "proxy/lab/fleet/device_watch.h"

#include <algorithm>
#include <cstdint>
#include <string>
#include <tuple>
#include <utility>

#include "protocol/frame.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/net/layer.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/receipts.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/link_session.h"
#include "proxy/lab/link/services.h"

namespace adbproxy {
namespace {

// Requests give up soon after a server has been seen to stand still for this long.
constexpr Duration kLongStandstill = kOutageTime - 20s;
constexpr size_t kMostUnread = 4096;

struct DeviceWatch {
  Task<Status> follow() {
    if (upstream.is_linked()) {
      DeviceRequest request{std::string(kWatchService), kServerTime};
      co_await fleet.outages.wait(*device, after(kOutageTime));
      auto lab = co_await fleet.outages.request_once(device, request);
      Status opened = lab ? Status{} : lab.error();
      if (opened) opened = co_await lab->read_status(after(kServerTime));
      if (opened) co_return co_await follow_lab(lab->peer());
      // A refusal means that the device has just gone, which our own list shows too.
      if (!opened.error().is_answer() && !device->gone()) co_return opened;
    }
    co_return co_await follow_list();
  }

  Task<Status> follow_lab(BufferedStream& lab) {
    for (bool has_asked = false;;) {
      auto reading = lab.read_frame(Deadline::never);
      if (!has_asked) co_await FirstOf(Deadline::never, reading, is_over);
      if (is_over.done() && !std::exchange(has_asked, true)) std::ignore = lab.stream->send("?");
      auto word = co_await reading;
      if (!word) co_return word.error();
      if (*word == kDeviceSeen) co_return Status{};
      if (*word == kDeviceLeft) on_leave();
    }
  }

  Task<Status> follow_list() {
    for (Deadline given_up = Deadline::never;;) {
      given_up = upstream.outage() ? std::min(given_up, after(kLongStandstill)) : Deadline::never;
      bool is_parked = device && !device->here() && !device->gone();
      if (upstream.epoch() != epoch || !upstream.is_connected() || is_parked || passed(given_up))
        co_return upstream.session().loss();
      if (device && device->gone()) on_leave();
      if (!device || device->gone()) device = online_stay();
      if (is_over.done()) break;
      Task<bool> change = until(fleet.holds.changes_for(holder));
      co_await FirstOf(given_up, change, is_over);
    }
    if (!device) co_return Status{};
    Status seen = co_await check_presence(fleet.outages, device, epoch_of(*device));
    if (seen || seen.error().kind != Error::Kind::device_lost) co_return seen;
    on_leave();
    co_return Status{};
  }

  DevicePtr online_stay() const {
    DevicePtr listed = upstream.devices().with_serial(key.second);
    return listed && listed->online() ? listed : nullptr;
  }

  Task<Status> follow_lease() const {
    std::string lease = fleet.holds.lease_of(key);
    while (!lease.empty() && fleet.holds.lease_of(key) == lease)
      co_await fleet.holds.changes_for(holder).wait();
    co_return error("the lease has ended").as(Error::Kind::lease_lost);
  }

  Fleet& fleet;
  Client holder;
  DevicePtr device;  // its present stay, or null between two
  std::function<void()> on_leave;
  Task<bool> is_over;
  const DeviceKey key = key_of(*device);
  const LabUpstream& upstream = *key.first;
  const uint64_t epoch = upstream.epoch();
};

Task<bool> has_spoken(BufferedStream& peer) {
  if (peer.unread.empty()) std::ignore = co_await peer.fill(Deadline::never);
  co_return !peer.ended;
}

}  // namespace

Task<Status> watch_device(Fleet& fleet, Client holder, DevicePtr device,
                          std::function<void()> on_leave, Task<bool> is_over) {
  DeviceWatch watch{fleet, std::move(holder), std::move(device), std::move(on_leave),
                    std::move(is_over)};
  Task<Status> lease = watch.follow_lease();
  Task<Status> following = watch.follow();
  co_await FirstOf(Deadline::never, lease, following);
  co_return (lease.done() ? lease : following).result();
}

Task<> serve_watch(Fleet& fleet, Client holder, DevicePtr device, BufferedStream& peer) {
  auto& outbox = peer.add_layer<Layer>();
  outbox.write("OKAY");
  std::function on_leave = [&] {
    outbox.write(frame(kDeviceLeft));
    if (outbox.queued() > kMostUnread) outbox.cut_off(error("it does not read its messages"));
  };
  Status outcome = co_await watch_device(fleet, holder, device, on_leave, has_spoken(peer));
  if (!outcome) co_return void(outbox.cut_off(outcome.error()));
  co_await peer.finish(frame(kDeviceSeen));
}

}  // namespace adbproxy
