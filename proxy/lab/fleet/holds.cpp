#include "proxy/lab/fleet/holds.h"

#include <utility>

#include "protocol/frame.h"
#include "protocol/text.h"

namespace adbproxy {
namespace {

std::string holder_name(const Client& holder) {
  return holder.link.empty() ? holder.address.text() : holder.link;
}

}  // namespace

DeviceStatus Hold::status() const {
  if (kind == Kind::leased) return {.stage = DeviceStatus::Stage::leased, .holder = text};
  if (kind == Kind::resetting) return {.stage = DeviceStatus::Stage::resetting};
  return {.trouble = DeviceStatus::Trouble::set_aside, .problem = text};
}

Error Hold::refusal(std::string_view name) const {
  return error("{}{}' is {}", kHeldDevice, name, printable(status().text())).as(Error::Kind::held);
}

const Hold* Holds::find(const DeviceKey& key) const {
  auto place = holds_.find(key);
  return place == holds_.end() ? nullptr : &place->second;
}

std::string Holds::lease_of(const DeviceKey& key) const {
  const Hold* hold = find(key);
  return hold == nullptr ? "" : hold->lease;
}

void Holds::place(const DeviceKey& key, Hold hold) {
  lift(key);
  holders_[holder_name(hold.holder)].insert(key);
  announce(hold.holder.link);
  holds_.emplace(key, std::move(hold));
}

void Holds::lift(const DeviceKey& key) {
  auto entry = holds_.extract(key);
  if (!entry) return;
  auto holder = holders_.find(holder_name(entry.mapped().holder));
  holder->second.erase(key);
  if (holder->second.empty()) holders_.erase(holder);
  announce(entry.mapped().holder.link);
}

std::shared_ptr<void> Holds::confine(const std::string& link) {
  confined_[link].count++;
  announce(link);
  return {nullptr, [this, link](void* /*nothing*/) {
            announce(link);
            if (--confined_[link].count == 0) confined_.erase(link);
          }};
}

const std::string& Holds::acting_for(const std::string& link) const {
  return confined_.contains(kOwnJob) ? kOwnJob : link;
}

std::vector<DeviceKey> Holds::held_by(const std::string& link) const {
  auto holder = holders_.find(acting_for(link));
  if (holder == holders_.end()) return {};
  return {holder->second.begin(), holder->second.end()};
}

Event& Holds::changes_for(const Client& client) {
  auto confinement = confined_.find(client.link);
  return confinement == confined_.end() ? changed_ : confinement->second.changed;
}

void Holds::announce(const std::string& link) {
  version_++;
  changed_.notify();
  if (confined_.contains(link)) confined_[link].changed.notify();
}

void Holds::announce_to_all() {
  announce({});
  for (auto& [link, confinement] : confined_) confinement.changed.notify();
}

bool Holds::is_confined(const Client& client) const {
  return confined_.contains(acting_for(client.link));
}

bool Holds::allows(const Client& client, const Hold* hold) const {
  if (hold == nullptr) return !is_confined(client);
  if (hold->kind != Hold::Kind::leased) return false;
  // A job is to see its phone once, and a hub would take a twin for a free device.
  if (!hold->holder.link.empty())
    return hold->holder.link == acting_for(client.link) && !hold->is_twin;
  // A key holder may come through a tunnel, so its address earns it nothing.
  return !is_confined(client) && client.key.empty() && hold->holder.address == client.address;
}

std::string Holds::view_of(const Client& client) const {
  std::string address = client.address.text();
  bool has_own = is_confined(client) || holders_.contains(client.link);
  return (has_own ? acting_for(client.link) : "") +
         (client.key.empty() && holders_.contains(address) ? address : "");
}

}  // namespace adbproxy
