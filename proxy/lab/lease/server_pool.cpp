#include "proxy/lab/lease/server_pool.h"

#include <algorithm>
#include <optional>
#include <string_view>
#include <tuple>
#include <utility>
#include <vector>

#include "protocol/text.h"
#include "proxy/core/loop/child.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/net/address.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/fleet/holds.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/pool_news.h"
#include "proxy/lab/lease/pool_state.h"

namespace adbproxy {
namespace {

constexpr Duration kResetTime = 5min;  // and that of a recovery
constexpr Duration kPollTime = 5s;
constexpr Duration kCheckTime = 30s;

// The entry or a twin of it, or null.
const PoolEntry* online_name_of(const PoolEntry& entry) {
  auto is_online = [](const PoolEntry* each) { return each->device && each->device->online(); };
  if (is_online(&entry)) return &entry;
  auto twin = std::ranges::find_if(entry.twins, is_online);
  return twin == entry.twins.end() ? nullptr : *twin;
}

}  // namespace

ServerPool::ServerPool(LeaseParts& parts, LabUpstream& server)
    : LocalPool(parts.machine, server.lab(),
                parts.settings.reset.empty() ? AfterLease::free : AfterLease::reset,
                parts.settings.recover.empty() ? WhenUnusable::wait : WhenUnusable::recover),
      parts_(parts) {
  upstream = &server;
}

void ServerPool::restock() {
  is_stale_ = true;
  wake();
}

void ServerPool::review() {
  if (parts_.is_stopping) return;
  take_stock();
  serve();
}

void ServerPool::take_stock() {
  if (!is_stale_) return;
  is_stale_ = false;
  std::vector<DevicePtr> devices = upstream->devices().list();
  parts_.reader.read(devices);
  bool is_unread = parts_.reader.has_pending() || !upstream->was_tried();
  update(devices, is_unread ? Knowledge::unread : Knowledge::whole, upstream->outage());
  for (const DevicePtr& device : devices) {
    if (find(device->origin.serial)->labels.has(kNoBootFlag)) parts_.reader.await_no_boot(device);
  }
  if (!upstream->outage()) log_the_missing();
  restocked_.notify();
}

// Once until the device is usable again, however often adb lists and drops it meanwhile.
void ServerPool::log_the_missing() {
  std::erase_if(missed_, [this](const std::string& serial) {
    return find(serial) == nullptr || find(serial)->unusable_since == kNever;
  });
  for (const Entry* entry : missing()) {
    if (missed_.insert(entry->serial).second) log::warn("device {} is missing", name_of(*entry));
  }
}

// For the log.
std::string ServerPool::name_of(const Entry& entry) const {
  std::string name = parts_.fleet.serial_of({upstream, entry.serial});
  return entry.usb.empty() ? name : fmt::format("{} at {}", name, entry.usb);
}

void ServerPool::changed(const Entry& entry) {
  Form record;
  if (entry.needs_reset)
    record.add("reset", "1").add("lab", lab).add("serial", entry.serial).add("phone", entry.phone);
  parts_.store.put(fmt::format("reset {} {}", lab, entry.serial), record);
  if (!entry.is_leased()) update_hold(entry);
}

// The hold on a leased serial is the lease's. Any other is ours, also that on its twins.
void ServerPool::update_hold(const Entry& entry) {
  Fleet& fleet = parts_.fleet;
  std::optional<Hold> hold;
  if (entry.needs_reset || !entry.problem.empty())
    hold = {entry.problem.empty() ? Hold::Kind::resetting : Hold::Kind::set_aside, entry.problem};
  for (const Entry* twin : entry.twins) {
    const Hold* other = fleet.holds.find({upstream, twin->serial});
    if (other == nullptr || !(twin->is_leased() || (twin->needs_reset && !hold))) continue;
    hold = *other;
    hold->serial.clear();
    hold->is_twin = true;
  }
  if (hold) {
    fleet.hold({upstream, entry.serial}, *hold);
  } else {
    fleet.holds.lift({upstream, entry.serial});
  }
}

// The file may name a phone by its ro.serialno, which is its serial on USB, also when it is on
// Wi-Fi.
Labels ServerPool::labels_of(const Entry& entry) {
  if (!parts_.labels) return {};
  Labels labels = parts_.labels->of(entry.serial);
  if (!entry.has_clones) labels.add(parts_.labels->of(entry.phone));
  if (entry.device) labels.add(parts_.labels->of(entry.device->serial));
  labels.add(parts_.labels->of_every_device());
  return labels;
}

std::set<std::string> ServerPool::serials_in_use() const {
  std::set<std::string> serials;
  for (const auto& [use, traffic] : parts_.gate.uses()) serials.insert(use.serial);
  return serials;
}

// A device that is as it was spares a large lab a pass over all others.
void ServerPool::restock_if_changed(const Entry& entry) {
  const Properties* now = entry.is_online() ? properties_of(*entry.device).get() : nullptr;
  if (now == nullptr || entry.is_booting() || entry.may_be_stale ||
      now->get("boot_id") != entry.boot_id)
    restock();
}

// Its entry may be forgotten meanwhile.
Task<> ServerPool::run_poll(DevicePtr device) {
  co_await sleep_for(0ms);  // the pool is still choosing
  auto before = properties_of(*device);
  Status outcome = co_await parts_.reader.read_now(device, kPollTime);
  take_stock();
  if (polled(device, outcome)) {
    log::warn("device {} is set aside: {}", name_of(*find(device->origin.serial)),
              outcome.error().text);
  }
  const Entry* entry = find(device->origin.serial);
  if (!outcome || entry == nullptr) co_return;
  if (!before || before->is_booting() != properties_of(*device)->is_booting()) restock();
  restock_if_changed(*entry);
}

// An entry lasts while it is inspected.
Task<> ServerPool::run_inspection(const Entry& entry) {
  co_await sleep_for(0ms);  // the pool is still serving its queue
  if (entry.is_recovering || !entry.problem.empty()) co_await recover(entry);
  if (entry.is_recovering) co_return inspected(entry.serial, {});
  Task<Status> inspection = entry.needs_reset ? reset(entry) : check(entry);
  Status outcome = co_await inspection;
  if (!outcome) {
    log::warn("device {} is set aside: {}", name_of(entry), outcome.error().text);
    restock();
  } else if (entry.needs_reset || !entry.problem.empty()) {
    log::info("device {} {}", name_of(entry), entry.needs_reset ? "was reset" : "works again");
  }
  restock_if_changed(entry);
  // A grant may follow at once, and a program may just have taken the device out of service.
  if (parts_.labels) parts_.labels->file.refresh();
  inspected(entry.serial, outcome);
}

// Only the try that follows tells whether it has helped. A device that is out of service may be in
// someone's hands, and one whose server is down is not to blame.
Task<> ServerPool::recover(const Entry& entry) {
  const std::string& program = parts_.settings.recover;
  if (program.empty() || entry.labels.is_out_of_service() || upstream->outage()) co_return;
  log::info("recovering device {}", name_of(entry));
  Status ran = co_await run("recover program", program, entry, entry.serial, kResetTime);
  if (!ran) log::warn("device {}: {}", name_of(entry), ran.error().text);
  co_await upstream->catch_up();
  take_stock();
}

// Unless the device becomes usable before that.
Task<> ServerPool::recover_when_due(const Entry& entry) {
  while (entry.recovery_due() != kNever) {
    Duration left(entry.recovery_due() - parts_.machine.now());
    if (left <= 0ms) co_return co_await recover(entry);
    co_await restocked_.wait(after(left));
  }
}

Task<Status> ServerPool::reset(const Entry& entry) {
  // After a crash, the file must not give a wiped device back to its last holder.
  co_await parts_.store.flush();
  auto serial = co_await wait_until_ready(entry, Duration(kFirstRetry));
  bool may_recover = !parts_.settings.recover.empty() && entry.problem.empty();
  if (!serial || (may_recover && entry.recovery_due() != kNever)) {
    if (may_recover) co_await recover_when_due(entry);
    serial = co_await wait_until_ready(entry, kResetTime - Duration(kFirstRetry));
  }
  if (!serial) co_return serial.error();
  co_return co_await run("reset program", parts_.settings.reset, entry, *serial, kResetTime);
}

// The phone may be rebooting, and may come back under another serial, which this gives. One that
// does not answer counts as ready, since a reset may be what it needs.
Task<Result<std::string>> ServerPool::wait_until_ready(const Entry& entry, Duration time) {
  DevicePtr asked;
  for (Deadline deadline = after(time);;) {
    const Entry* online = online_name_of(entry);
    if (online != nullptr && online->is_online() && online->device != asked) {
      asked = online->device;
      std::ignore = co_await parts_.reader.read_now(asked, kPollTime);
      if (properties_of(*asked) && properties_of(*asked)->is_booting()) restock();
      take_stock();
      continue;
    }
    if (online != nullptr && !online->is_booting()) co_return online->serial;
    if (passed(deadline))
      co_return error("{}", online == nullptr ? "it is not online" : "it has not booted");
    co_await restocked_.wait(deadline);
  }
}

// adb goes on listing a phone whose adbd has frozen.
Task<Status> ServerPool::check(const Entry& entry) {
  if (!entry.is_online()) co_return error("it is not online");
  Status answered = co_await parts_.reader.read_now(entry.device, kPollTime);
  if (!answered || parts_.settings.check.empty()) co_return answered;
  co_return co_await run("check program", parts_.settings.check, entry, entry.serial, kCheckTime);
}

// The program goes straight to the adb server, where no hold is in its way.
Task<Status> ServerPool::run(std::string role, std::string program, const Entry& entry,
                             std::string serial, Duration time) {
  auto turn = co_await parts_.programs.take(role);
  take_stock();  // another device may just have taken its port
  bool is_unusable = entry.recovery_due() != kNever;
  const Address& server = upstream->host().address();
  std::string_view usb = entry.usb;
  consume(usb, "usb:");  // which leaves its name in /sys/bus/usb/devices
  Variables variables = {
      {"ANDROID_SERIAL", serial},
      {"ADB_SERVER_SOCKET", server.spec()},
      {"ADBPROXY_REASON",
       is_unusable ? entry.recovery_reason(parts_.machine.now()) : entry.problem},
      {"ADBPROXY_USB", std::string(usb)}};
  if (server.is_tcp()) variables["ANDROID_ADB_SERVER_PORT"] = std::to_string(server.port());
  std::vector<std::string> arguments = {program};
  auto ran = co_await run_program(role, arguments, variables, time);
  co_return ran ? Status{} : ran.error();
}

}  // namespace adbproxy
