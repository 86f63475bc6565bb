#include "proxy/lease/server_pool.h"

#include <algorithm>
#include <optional>
#include <utility>
#include <vector>

#include "protocol/text.h"
#include "protocol/want.h"
#include "proxy/fleet/fleet.h"
#include "proxy/fleet/holds.h"
#include "proxy/loop/child.h"
#include "proxy/loop/log.h"
#include "proxy/net/address.h"
#include "proxy/upstream/devices.h"

namespace adbproxy {
namespace {

constexpr Duration kResetTime = 5min;
constexpr Duration kLookTime = 5s;
constexpr Duration kCheckTime = 30s;

}  // namespace

ServerPool::ServerPool(LeaseParts& parts, Upstream& server)
    : LocalPool(parts.machine, server.lab(),
                parts.settings.reset.empty() ? AfterLease::free : AfterLease::reset),
      parts_(parts) {
  upstream = &server;
}

void ServerPool::restock() {
  is_stale_ = true;
  wake();
}

void ServerPool::review() {
  if (parts_.is_stopping) return;
  if (std::exchange(is_stale_, false)) {
    std::vector<DevicePtr> devices = upstream->devices().list();
    parts_.reader.read(devices);
    bool is_unread = parts_.reader.has_pending() || !upstream->was_tried();
    update(devices, is_unread ? Knowledge::unread : Knowledge::whole, upstream->outage());
  }
  serve();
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
  hold ? fleet.hold({upstream, entry.serial}, *hold) : fleet.holds.lift({upstream, entry.serial});
}

// The file may name a phone by its ro.serialno, which is its serial on USB, also when it is on
// Wi-Fi.
Labels ServerPool::labels_of(const Entry& entry) {
  if (!parts_.labels) return {};
  Labels labels = parts_.labels->of(entry.serial);
  if (!entry.has_clones) labels.add(parts_.labels->of(entry.phone));
  if (entry.device) labels.add(parts_.labels->of(entry.device->serial));
  return labels;
}

std::set<std::string> ServerPool::serials_in_use() const {
  std::set<std::string> serials;
  for (const auto& [use, traffic] : parts_.gate.uses()) serials.insert(use.serial);
  return serials;
}

Form ServerPool::notes_on(const std::string& serial) const {
  Form notes;
  const Entry* entry = find(serial);
  if (entry == nullptr) return notes;
  std::string twins;
  std::string phone = serial;
  for (const Entry* twin : entry->twins) {
    append_item(twins, ",", parts_.fleet.serial_of({upstream, twin->serial}));
    phone = std::min(phone, twin->serial);
  }
  notes.add("status", survey_status(*entry)).add("usb", entry->usb);
  notes.add("labels", entry->labels.names).add("comment", entry->labels.comment);
  return notes.add("same_as", twins).add("phone", phone);
}

// An entry lasts while it is inspected.
Task<> ServerPool::attend(const Entry& entry) {
  co_await sleep_for(0ms);  // the pool is still serving its queue
  Task<Status> inspection = entry.needs_reset ? reset(entry) : check(entry);
  Status outcome = co_await inspection;
  std::string name = parts_.fleet.serial_of({upstream, entry.serial});
  if (!outcome) {
    log::warn("device {} is set aside: {}", name, outcome.error().text);
  } else if (entry.needs_reset || !entry.problem.empty()) {
    log::info("device {} {}", name, entry.needs_reset ? "was reset" : "works again");
  }
  // A device that is as it was spares a large lab the look at all others.
  const Properties* now = outcome && entry.is_online() ? entry.device->properties().get() : nullptr;
  if (now == nullptr || now->is_booting() || now->get("boot_id") != entry.boot_id) restock();
  inspected(entry.serial, outcome);
}

Task<Status> ServerPool::reset(const Entry& entry) {
  // After a crash, the file must not give a wiped device back to its last holder.
  co_await parts_.store.flush();
  // The phone may be rebooting, and may come back under another serial.
  for (Deadline deadline = after(kResetTime); !passed(deadline); co_await sleep_for(100ms)) {
    std::vector<const Entry*> names = {&entry};
    names.insert(names.end(), entry.twins.begin(), entry.twins.end());
    auto online = std::ranges::find_if(
        names, [](const Entry* each) { return each->device && each->device->online(); });
    if (online != names.end())
      co_return co_await run("reset program", parts_.settings.reset, (*online)->serial, kResetTime);
  }
  co_return error("it is not online");
}

// adb goes on listing a phone whose adbd has frozen.
Task<Status> ServerPool::check(const Entry& entry) {
  if (!entry.is_online()) co_return error("it is not online");
  Status looked = co_await parts_.reader.read_now(entry.device, kLookTime);
  if (!looked || parts_.settings.check.empty()) co_return looked;
  co_return co_await run("check program", parts_.settings.check, entry.serial, kCheckTime);
}

// The program goes straight to the adb server, where no hold is in its way.
Task<Status> ServerPool::run(std::string role, std::string program, std::string serial,
                             Duration time) {
  auto turn = co_await parts_.programs.take(role);
  const Address& server = upstream->host().address();
  Variables variables = {{"ANDROID_SERIAL", serial}, {"ADB_SERVER_SOCKET", server.spec()}};
  if (server.is_tcp()) variables["ANDROID_ADB_SERVER_PORT"] = std::to_string(server.port());
  std::vector<std::string> arguments = {program};
  auto ran = co_await run_program(role, arguments, variables, time);
  co_return ran ? Status{} : ran.error();
}

}  // namespace adbproxy
