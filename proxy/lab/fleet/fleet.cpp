#include "proxy/lab/fleet/fleet.h"

#include <algorithm>
#include <tuple>

#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "protocol/request.h"
#include "protocol/text.h"
#include "proxy/core/upstream/server_session.h"
#include "proxy/lab/fleet/list_answers.h"
#include "proxy/lab/fleet/permit.h"
#include "proxy/lab/fleet/receipts.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/link_session.h"
#include "proxy/lab/link/requests.h"
#include "proxy/lab/link/services.h"

namespace adbproxy {
namespace {

// Every host has the same emulators, and may reach another device at the same address.
bool is_local_to_its_host(std::string_view serial) {
  if (console_port_of(serial)) return true;
  return contains(serial, ":") && parse_number<uint16_t>(serial.substr(serial.rfind(':') + 1));
}

// As adb lists them.
void sort_devices(std::vector<DevicePtr>& devices) {
  auto sockets = std::stable_partition(devices.begin(), devices.end(), [](const DevicePtr& device) {
    return !device->origin.is_socket();
  });
  std::ranges::stable_sort(devices.begin(), sockets, {}, &Device::serial);
  std::ranges::stable_sort(sockets, devices.end(), {}, &Device::serial);
}

}  // namespace

Fleet::Fleet(const std::vector<Destination>& destinations, bool has_leases, bool renames)
    : has_labs_(renames || !destinations.back().lab.empty()), has_leases_(has_leases) {
  for (const Destination& destination : destinations) {
    std::optional<Devices::Naming> naming;
    // Our ids are never used twice, so one lab's restart cannot redirect another's clients.
    if (has_labs_) {
      naming = {[this, index = upstreams_.size()](const DeviceInfo& info) {
                  return name_for(upstreams_[index], info.serial);
                },
                [this] { return ++last_id_; }};
    }
    LabUpstream& upstream = upstreams_.emplace_back(destination, naming);
    upstream.link().before_listing = [&] { return outages.wait_until_confirmed(upstream); };
  }
  observe(this);
}

void Fleet::observe(Observer* observer) {
  for (LabUpstream& upstream : upstreams_) upstream.observe(observer);
}

LabUpstream& Fleet::first() {
  auto running = std::ranges::find(upstreams_, false, &LabUpstream::is_stopped);
  return running == upstreams_.end() ? upstreams_.front() : *running;
}

LabUpstream* Fleet::joining_lab(std::string_view fingerprint) {
  auto lab = std::ranges::find_if(upstreams_, [&](const LabUpstream& upstream) {
    return upstream.destination().joins &&
           fingerprint.starts_with(upstream.destination().fingerprint);
  });
  return lab == upstreams_.end() ? nullptr : &*lab;
}

void Fleet::start() {
  start_end_ = after(kLabTime);
  for (LabUpstream& upstream : upstreams_) upstream.start();
}

std::string Fleet::name_for(const LabUpstream& upstream, const std::string& serial) const {
  const Hold* hold = holds.find({&upstream, serial});
  // An emulator's name depends on its console, and a grant can come before we know of that.
  bool is_renamed = rename_ && contains(serial, "emulator-");
  if (hold != nullptr && !hold->serial.empty() && !is_renamed) return hold->serial;
  bool taken = std::ranges::any_of(upstreams_, [&](const LabUpstream& other) {
    const Hold* others_hold = holds.find({&other, serial});
    DevicePtr same = other.devices().with_serial(serial);
    return &other != &upstream &&
           ((same && same->here() && same->has_serial() && same->serial == serial) ||
            (others_hold != nullptr && others_hold->serial == serial));
  });
  bool is_own = upstream.lab().empty();
  std::string name = taken || (!is_own && is_local_to_its_host(serial))
                         ? fmt::format("{}.{}", is_own ? kOwnLab : upstream.lab(), serial)
                         : serial;
  return rename_ ? rename_({&upstream, serial}, name) : name;
}

std::string Fleet::serial_of(const DeviceKey& key) const {
  DevicePtr device = key.first->devices().with_serial(key.second);
  return device ? device->serial : name_for(*key.first, key.second);
}

void Fleet::devices_changed() {
  pins.update();
  list_.clear();
  for (const LabUpstream& upstream : upstreams_) {
    bool is_down = has_labs_ && upstream.outage();
    std::vector<DevicePtr> devices = upstream.devices().list();
    if (!is_down) last_seen_[&upstream] = devices;
    for (const DevicePtr& device : devices) {
      if (!is_down || outages.awaits(*device)) list_.push_back(device);
    }
    for (const DevicePtr& device : upstream.devices().parked()) {
      if (!outages.awaits(*device)) continue;
      list_.push_back(device);
      unlisting_.start(after(1s));
    }
  }
  sort_devices(list_);
  by_serial_.clear();
  by_id_.clear();
  for (const DevicePtr& device : list_) {
    if (device->has_serial()) by_serial_.emplace(device->serial, device);
    by_id_[device->id] = device;
  }
  holds.announce_to_all();
}

void Fleet::hold(const DeviceKey& key, const Hold& hold) {
  const Hold* old = holds.find(key);
  if (old != nullptr && old->kind == hold.kind && old->text == hold.text &&
      old->lease == hold.lease && old->holder == hold.holder)
    return;
  holds.place(key, hold);
  if (hold.kind != Hold::Kind::leased) return;
  evict({[&, serial = serial_of(key)](const Client& client, std::string_view used_serial) {
           return used_serial == serial && !holds.allows(client, &hold);
         },
         "the device was leased"});
}

void Fleet::evict(const Eviction& eviction) const {
  for (const auto& action : evictors_) action(eviction);
}

std::optional<Error> Fleet::outage() const {
  std::string causes;
  for (const LabUpstream& upstream : upstreams_) {
    if (!upstream.outage()) return std::nullopt;
    if (!upstream.is_stopped()) append_item(causes, "; ", upstream.outage()->text);
  }
  return Error{causes};
}

std::string Fleet::version() const {
  for (const LabUpstream& upstream : upstreams_) {
    if (upstream.version()) return *upstream.version();
  }
  return fmt::format("{:04x}", kServerVersion);
}

bool Fleet::all_tried() const { return std::ranges::all_of(upstreams_, &LabUpstream::was_tried); }

Task<Status> Fleet::wait_until_ready() {
  // A desk renames the emulators of -u, and must still say why that upstream is down.
  bool has_only_one = !has_leases_ && upstreams_.back().lab().empty();
  if (!has_labs_ || has_only_one) co_return co_await first().wait_until_up();
  while (!passed(start_end_) && !all_tried()) co_await changed.wait(start_end_);
  co_return Status{};
}

Fleet::Listing Fleet::listing(const Client& client, Style style) {
  if (std::exchange(listed_holds_, holds.version()) != holds.version()) listings_.clear();
  Listing& known = listings_[{style, holds.view_of(client)}];
  if (known) return known;
  std::vector<const DeviceInfo*> shown;
  for (const DevicePtr& device : visible_to(client)) {
    if (style != Style::for_link || is_in_reach(*device)) shown.push_back(device.get());
  }
  auto text = format_device_list(shown, style != Style::brief);
  std::string away = style == Style::for_link ? away_lines(client) : "";
  if (text && text->size() < kMaxFrameText) {
    *text += away.substr(0, away.rfind('\n', kMaxFrameText - text->size() - 1) + 1);
  }
  return known = std::make_shared<Result<std::string>>(std::move(text));
}

std::vector<DevicePtr> Fleet::visible_to(const Client& client) const {
  std::vector<DevicePtr> devices;
  if (holds.is_confined(client)) {
    for (const DeviceKey& key : holds.held_by(client.link)) {
      DevicePtr device = key.first->devices().with_serial(key.second);
      if (device && with_id(device->id) == device) devices.push_back(device);
    }
    sort_devices(devices);
  } else {
    devices = list_;
  }
  std::erase_if(devices, [&](const DevicePtr& device) { return !check(client, *device); });
  return devices;
}

// The devices that a link is not to give up, since only their lab is away. After our own restart,
// those are also the link's leased ones that we have not seen yet.
std::string Fleet::away_lines(const Client& client) const {
  std::string lines;
  for (const LabUpstream& upstream : upstreams_) {
    std::vector<DevicePtr> away = upstream.devices().parked();
    if (upstream.outage() && away.empty()) away = upstream.devices().list();
    for (const DevicePtr& device : away) {
      if (check(client, *device)) lines += away_line(device->serial);
    }
  }
  for (const DeviceKey& key : holds.held_by(client.link)) {
    if (key.first->epoch() == 0) lines += away_line(serial_of(key));
  }
  return lines;
}

Status Fleet::check(const Client& client, const Device& device) const {
  const Hold* hold = holds.find(key_of(device));
  bool is_allowed = holds.allows(client, hold);
  if (is_allowed && !device.is_namesake) return {};
  return hold == nullptr || is_allowed ? none_found({Selector::By::serial, device.serial})
                                       : hold->refusal(device.serial);
}

Status Fleet::use(const Client& client, const DevicePtr& device) const {
  if (auto allowed = check(client, *device); !allowed) return allowed;
  const Hold* hold = holds.find(key_of(*device));
  DeviceNotes& notes = notes_of(*device);
  notes.last_client = {client.address, client.user};
  notes.last_hubs_user = hold != nullptr ? hold->hubs_user : "";
  notes.last_used = wall_ms();
  if (on_use_) on_use_(client, *device);
  return {};
}

Task<Status> Fleet::wait_for(DevicePtr device) {
  co_await outages.wait(*device, after(kOutageTime));
  co_return co_await device->upstream->wait_until_up();
}

Task<Result<UpstreamConnection>> Fleet::request(DevicePtr device, DeviceRequest request) {
  return outages.request(std::move(device), std::move(request));
}

void Fleet::note_bad_reply(const DevicePtr& device) const {
  if (outages.follower != nullptr) outages.follower->reply_was_bad(device);
}

Task<Result<BufferedStream>> Fleet::send(Client client, DevicePtr device, DeviceRequest request) {
  Permit permit(*this, client, *device);
  uint64_t epoch = epoch_of(*device);
  if (Status allowed = permit.check(); !allowed) co_return allowed.error();
  request.permit = [&] { return permit.check(); };
  if (mentions_restart(request.text))
    notes_of(*device).reboot_asked = static_cast<int64_t>(now_ms());
  auto server =
      co_await permit.wait_for(DeviceAccess::send(client, device, request), request.patience);
  if (!server) co_return server.error();
  std::ignore = use(client, device);
  Link::assign(*server->stream, device->id);
  if (!client.link.empty() && server->stream->socket() != nullptr) {
    Status prepared = co_await prepare_for_link(outages, *server, device, request.text, epoch);
    if (!prepared) co_return prepared.error();
  }
  co_return std::move(server);
}

Task<> Fleet::wait_for_lab_of(Client client) {
  std::vector<DevicePtr> own =
      holds.is_confined(client) ? visible_to(client) : std::vector<DevicePtr>();
  if (!own.empty()) std::ignore = co_await wait_for(own.front());
}

OnEnd Fleet::announce(BufferedStream& client, const Device& device,
                      std::string_view service) const {
  return follow_ ? follow_(client, device, service) : nullptr;
}

Task<Status> Fleet::probe(std::string path) {
  if (list_has(path, kInstance)) {
    std::string which = upstreams_.size() == 1 ? first().name() + ' ' : "";
    co_return error("the upstream {}{}; check -u and --lab", which, kLoop);
  }
  if (!path.empty()) path += ',' + kInstance;
  if (!has_labs_) {
    auto clear = co_await first().link().probe(path);
    co_return clear ? Status{} : clear.error();
  }
  // A lab's other troubles are its own. A loop can only go through one that we are linked to.
  std::ignore = co_await wait_until_ready();
  std::vector<Task<Result<std::string>>> probing;
  for (LabUpstream& upstream : upstreams_) {
    bool frozen = upstream.outage() && upstream.is_connected();
    if (!path.empty() && upstream.is_linked() && !frozen)
      probing.push_back(upstream.link().probe(path));
  }
  auto answers = co_await gather(std::move(probing), after(kLabTime));
  for (const auto& clear : answers) {
    if (!clear && clear.error().kind == Error::Kind::loop) co_return clear.error();
  }
  co_return outage() ? *outage() : Status{};
}

}  // namespace adbproxy
