#include "proxy/fleet/fleet.h"

#include <algorithm>

#include "protocol/frame.h"
#include "protocol/text.h"

namespace adbproxy {
namespace {

using By = Selector::By;

// For what we ask all labs. One that is slower is left out.
constexpr Duration kLabTime = 1s;
constexpr std::string_view kLoop = "leads back to this adbproxy";

// Every host has the same emulators, and may reach another device at the same address.
bool is_local_to_its_host(std::string_view serial) {
  if (consume(serial, "emulator-")) return parse_number<uint16_t>(serial).has_value();
  return contains(serial, ":") && parse_number<uint16_t>(serial.substr(serial.rfind(':') + 1));
}

bool means(const Selector& selector, const Device& device) {
  return matches(device, selector) ||
         (selector.by == By::serial && device.serial != device.origin.serial &&
          matches(device.origin, selector));
}

Selector without_prefix(Selector selector, const Upstream& upstream) {
  if (selector.serial.starts_with(upstream.lab() + '.'))
    selector.serial.erase(0, upstream.lab().size() + 1);
  return selector;
}

}  // namespace

Fleet::Fleet(const std::vector<Destination>& destinations)
    : has_labs_(!destinations.back().lab.empty()) {
  for (const Destination& destination : destinations) {
    std::optional<Devices::Naming> naming;
    // Our ids are never used twice, so one lab's restart cannot redirect another's clients.
    if (has_labs_) {
      naming = {[this, index = upstreams_.size()](const DeviceInfo& info) {
                  return name_for(upstreams_[index], info);
                },
                [this] { return ++last_id_; }};
    }
    upstreams_.emplace_back(destination, naming);
  }
  observe(this);
}

void Fleet::observe(Observer* observer) {
  for (Upstream& upstream : upstreams_) upstream.observe(observer);
}

void Fleet::start() {
  start_end_ = after(kLabTime);
  for (Upstream& upstream : upstreams_) upstream.start();
}

std::string Fleet::name_for(const Upstream& upstream, const DeviceInfo& info) const {
  bool taken = info.has_serial() && std::ranges::any_of(list_, [&](const DevicePtr& other) {
                 return other->serial == info.serial && other->upstream != &upstream;
               });
  if (upstream.lab().empty())
    return taken ? fmt::format("{}.{}", kOwnLab, info.serial) : info.serial;
  return taken || is_local_to_its_host(info.serial) ? upstream.lab() + '.' + info.serial
                                                    : info.serial;
}

void Fleet::devices_changed() {
  list_.clear();
  for (const Upstream& upstream : upstreams_) {
    if (has_labs_ && upstream.outage()) continue;
    const auto& devices = last_seen_[&upstream] = upstream.devices().list();
    list_.insert(list_.end(), devices.begin(), devices.end());
  }
  auto sockets = std::ranges::stable_partition(
      list_, [](const DevicePtr& device) { return !device->origin.is_socket(); });
  std::ranges::stable_sort(list_.begin(), sockets.begin(), {}, &Device::serial);
  std::ranges::stable_sort(sockets, {}, &Device::serial);
  by_serial_.clear();
  by_id_.clear();
  for (const DevicePtr& device : list_) {
    if (device->has_serial()) by_serial_.emplace(device->serial, device);
    by_id_[device->id] = device;
  }
  listings_.clear();
  changed.notify();
}

std::optional<Error> Fleet::outage() const {
  std::string causes;
  for (const Upstream& upstream : upstreams_) {
    if (!upstream.outage()) return std::nullopt;
    causes += (causes.empty() ? "" : "; ") + upstream.outage()->text;
  }
  return Error{causes};
}

std::string Fleet::version() const {
  for (const Upstream& upstream : upstreams_) {
    if (upstream.version()) return *upstream.version();
  }
  return fmt::format("{:04x}", kServerVersion);
}

bool Fleet::all_tried() const { return std::ranges::all_of(upstreams_, &Upstream::was_tried); }

Task<Status> Fleet::wait_until_ready() {
  if (!has_labs_) co_return co_await first().wait_until_up();
  while (!passed(start_end_) && !all_tried()) co_await changed.wait(start_end_);
  co_return Status{};
}

Fleet::Listing Fleet::listing(Form form) {
  Listing& known = listings_[form];
  if (known) return known;
  std::vector<const DeviceInfo*> shown;
  for (const DevicePtr& device : list_) shown.push_back(device.get());
  auto text = format_device_list(shown, form != Form::brief);
  for (const Upstream& upstream : upstreams_) {
    if (!text || form != Form::for_link) break;
    std::vector<DevicePtr> away = upstream.devices().parked();
    if (upstream.outage() && away.empty()) away = upstream.devices().list();
    for (const DevicePtr& device : away) {
      std::string line = away_line(device->serial);
      if (text->size() + line.size() <= kMaxFrameText) *text += line;
    }
  }
  return known = std::make_shared<Result<std::string>>(std::move(text));
}

// A listed name beats a bare serial. As in adb, a device without permissions is the last resort.
Result<DevicePtr> Fleet::select(const Selector& selector) const {
  if (selector.by == By::id) return by_id_.contains(selector.id) ? by_id_.at(selector.id) : nullptr;
  if (selector.by == By::serial && by_serial_.count(selector.serial) == 1) {
    return by_serial_.find(selector.serial)->second;
  }
  DevicePtr found;
  DevicePtr forbidden;
  for (const DevicePtr& device : list_) {
    if (!means(selector, *device)) continue;
    if (device->state == "no permissions") {
      forbidden = device;
    } else if (std::exchange(found, device)) {
      return several_found(selector);
    }
  }
  return found ? found : forbidden;
}

Task<Result<DevicePtr>> Fleet::find_in_any_state(Selector selector) {
  bool is_exact = selector.by == By::id || by_serial_.contains(selector.serial);
  if (!is_exact || !has_labs_) {
    if (auto ready = co_await wait_until_ready(); !ready) co_return ready.error();
  }
  for (Deadline deadline = after(kServerTime);; co_await changed.wait(deadline)) {
    if (auto found = select(selector); !found || *found) co_return found;
    if (all_tried() || passed(deadline)) break;
  }
  if (auto cause = blame_outage(selector)) co_return *cause;
  if (selector.by != By::serial) co_return none_found(selector);
  co_return co_await ask_around(selector);
}

std::optional<Error> Fleet::blame_outage(const Selector& selector) const {
  if (auto cause = outage()) return cause;
  for (const Upstream& upstream : upstreams_) {
    if (!upstream.outage()) continue;
    auto seen = last_seen_.find(&upstream);
    bool had_it =
        seen != last_seen_.end() && std::ranges::any_of(seen->second, [&](const DevicePtr& device) {
          return means(selector, *device);
        });
    if (had_it || selector.serial.starts_with(upstream.lab() + '.')) {
      return error("the device's lab {} is down: {}", upstream.name(), upstream.outage()->text);
    }
  }
  return std::nullopt;
}

// A lab that keeps its own list knows why a device is not in ours.
Task<Result<DevicePtr>> Fleet::ask_around(Selector selector) {
  std::vector<Task<Result<DevicePtr>>> asking;
  for (Upstream& upstream : upstreams_) {
    if (upstream.outage() || !upstream.can(kOwnListAbility)) continue;
    asking.push_back(upstream.resolve(without_prefix(selector, upstream)));
  }
  Deadline deadline = after(kLabTime);
  for (auto& task : asking) {
    if (bool done = co_await FirstOf(deadline, task); !done) continue;
    auto found = task.result();
    if (found || found.error().text.starts_with(kOurPrefix)) co_return found;
  }
  co_return none_found(selector);
}

Task<Result<DevicePtr>> Fleet::find(Selector selector) {
  if (!keeps_list()) co_return co_await first().resolve(selector);
  auto found = co_await find_in_any_state(selector);
  if (!found || (*found)->online()) co_return found;
  // Its server has the right words for each state.
  Selector own = Selector::of_id((*found)->origin.id);
  co_return co_await (*found)->upstream->resolve(own);
}

Task<Status> Fleet::probe(std::string path) {
  if (list_has(path, Upstream::instance())) {
    co_return error("the upstream {}{}; check -u and --lab", has_labs_ ? "" : first().name() + ' ',
                    kLoop);
  }
  if (!path.empty()) path += ',' + Upstream::instance();
  if (!has_labs_) {
    auto clear = co_await first().probe(path);
    co_return clear ? Status{} : clear.error();
  }
  // A lab's other troubles are its own. A loop can only go through one that we are linked to.
  std::ignore = co_await wait_until_ready();
  std::vector<Task<Result<Upstream::Abilities>>> probing;
  for (Upstream& upstream : upstreams_) {
    bool frozen = upstream.outage() && upstream.is_connected();
    if (!path.empty() && upstream.is_proxy() && !frozen) probing.push_back(upstream.probe(path));
  }
  Deadline deadline = after(kLabTime);
  for (auto& task : probing) {
    if (bool done = co_await FirstOf(deadline, task); !done) continue;
    if (auto clear = task.result(); !clear && contains(clear.error().text, kLoop))
      co_return clear.error();
  }
  co_return outage() ? *outage() : Status{};
}

}  // namespace adbproxy
