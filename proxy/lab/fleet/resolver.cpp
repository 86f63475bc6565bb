#include "proxy/lab/fleet/resolver.h"

#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/fleet/holds.h"
#include "proxy/lab/fleet/list_answers.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {
namespace {

using By = Selector::By;

Selector without_prefix(Selector selector, const LabUpstream& upstream) {
  if (selector.serial.starts_with(upstream.lab() + '.'))
    selector.serial.erase(0, upstream.lab().size() + 1);
  return selector;
}

// A device that we have renamed also answers to its upstream's name for it, with its lab's in front
// or not.
bool means(const Selector& selector, const Device& device) {
  if (selector.by == By::usb || selector.by == By::local) return matches(device.origin, selector);
  return matches(device, selector) ||
         (selector.by == By::serial && device.serial != device.origin.serial &&
          (matches(device.origin, selector) ||
           matches(device.origin, without_prefix(selector, *upstream_of(device)))));
}

// For a leased device, which need not be listed.
bool means(const Selector& selector, const DeviceKey& key) {
  DeviceInfo absent{0, key.second, "offline", "", "", ""};
  return matches(absent, without_prefix(selector, *key.first));
}

}  // namespace

std::optional<Error> DeviceResolver::find_alias(std::string_view address) const {
  std::string endpoint = endpoint_of(address);
  for (const auto& [key, hold] : fleet_.holds.all()) {
    if (key.first != &fleet_.first() || endpoint.empty() || endpoint != endpoint_of(key.second))
      continue;
    bool is_alias = address != key.second && std::string(address) + ":5555" != key.second;
    if (is_alias)
      return error("that is device '{}', which is {}", fleet_.serial_of(key),
                   printable(hold.status().text()));
  }
  return std::nullopt;
}

std::optional<DeviceKey> DeviceResolver::find_own(std::string_view name) const {
  if (!fleet_.holds.is_confined(client_)) return std::nullopt;
  Selector selector{By::serial, std::string(name)};
  for (const DeviceKey& key : fleet_.holds.held_by(client_.link)) {
    if (name == fleet_.serial_of(key) || means(selector, key)) return key;
  }
  return std::nullopt;
}

// It begins with adb's own words, which tools look for.
std::optional<Error> DeviceResolver::blame_leases() const {
  auto leased = std::ranges::count_if(fleet_.holds.all(), [&](const auto& entry) {
    const Hold& hold = entry.second;
    return hold.kind == Hold::Kind::leased && !hold.is_twin && !fleet_.holds.allows(client_, &hold);
  });
  if (leased == 0) return std::nullopt;
  return adb_error("{}{} {} leased to others. See `adbproxy devices`, or queue with `adbproxy run`",
                   kAllLeased, leased, leased == 1 ? "is" : "are");
}

// A listed name beats a bare serial. As in adb, a device without permissions is the last resort.
Result<DevicePtr> DeviceResolver::select(const Selector& selector) const {
  DevicePtr found = selector.by == By::id ? fleet_.with_id(selector.id)
                                          : fleet_.with_unique_serial(selector.serial);
  if (found) {
    auto allowed = fleet_.check(client_, *found);
    if (allowed) return found;
    if (allowed.error().kind == Error::Kind::held) return allowed.error();
    found = nullptr;
  }
  DevicePtr forbidden;
  for (const DevicePtr& device : fleet_.list()) {
    if (!means(selector, *device) || !fleet_.check(client_, *device)) continue;
    if (device->state == "no permissions") {
      forbidden = device;
    } else if (std::exchange(found, device)) {
      return several_found(selector);
    }
  }
  if (found || forbidden) return found ? found : forbidden;
  return selector.by == By::serial ? blame_holder(selector) : DevicePtr();
}

// A lease outlasts its device's stay, so the device need not be here.
Result<DevicePtr> DeviceResolver::blame_holder(const Selector& selector) const {
  for (const auto& [key, hold] : fleet_.holds.all()) {
    if (fleet_.holds.allows(client_, &hold)) continue;
    DevicePtr device = key.first->devices().with_serial(key.second);
    if (device ? means(selector, *device) : means(selector, key))
      return hold.refusal(fleet_.serial_of(key));
  }
  return DevicePtr();
}

Task<Result<DevicePtr>> DeviceResolver::find_in_any_state(Selector selector) {
  DevicePtr exact = selector.by == By::id ? fleet_.with_id(selector.id)
                                          : fleet_.with_unique_serial(selector.serial);
  if (!exact) {
    if (auto ready = co_await fleet_.wait_until_ready(); !ready) co_return ready.error();
  }
  for (Deadline deadline = after(kServerTime);; co_await fleet_.changed.wait(deadline)) {
    if (auto found = select(selector); !found || *found) co_return found;
    if (fleet_.all_tried() || passed(deadline)) break;
  }
  if (auto cause = blame_outage(selector)) co_return *cause;
  bool wants_any = selector.by == By::any && !fleet_.holds.is_confined(client_);
  if (auto cause = wants_any ? blame_leases() : std::nullopt) co_return *cause;
  if (selector.by != By::serial && !wants_any) co_return none_found(selector);
  co_return co_await ask_around(selector);
}

std::optional<Error> DeviceResolver::blame_outage(const Selector& selector) const {
  for (const LabUpstream& upstream : fleet_.upstreams()) {
    if (!upstream.outage() || upstream.is_stopped()) continue;
    bool had_it = std::ranges::any_of(fleet_.last_seen(upstream), [&](const DevicePtr& device) {
      return means(selector, *device);
    });
    if (had_it || selector.serial.starts_with(upstream.lab() + '.')) {
      return error("the device's lab {} is down: {}", upstream.name(), upstream.outage()->text);
    }
  }
  return fleet_.outage();
}

// A lab that keeps its own list knows why a device is not in ours.
Task<Result<DevicePtr>> DeviceResolver::ask_around(Selector selector) {
  std::vector<Task<Result<DevicePtr>>> asking;
  for (LabUpstream& upstream : fleet_.upstreams()) {
    if (upstream.outage() || !upstream.can(kOwnListAbility)) continue;
    asking.push_back(upstream.resolve(without_prefix(selector, upstream)));
  }
  auto answers = co_await gather(std::move(asking), after(kLabTime));
  for (const auto& found : answers) {
    if (found ? static_cast<bool>(fleet_.check(client_, **found))
              : found.error().from == Error::From::proxy || found.error().kind == Error::Kind::held)
      co_return found;
  }
  co_return none_found(selector);
}

Task<std::optional<Error>> DeviceResolver::find_holder(Selector selector) {
  auto found = select(selector);
  if (found && !*found && selector.by == By::serial) found = co_await ask_around(selector);
  bool is_held = !found && found.error().kind == Error::Kind::held;
  co_return is_held ? std::optional(found.error()) : std::nullopt;
}

Task<Result<DevicePtr>> DeviceResolver::find(Selector selector) {
  auto found = co_await find_in_any_state(selector);
  if (!found || (*found)->online()) co_return found;
  // Its server has the right words for each state.
  Selector own = Selector::of_id((*found)->origin.id);
  co_return co_await (*found)->upstream->resolve(own);
}

}  // namespace adbproxy
