#include "proxy/fleet/holds.h"

#include "protocol/frame.h"

namespace adbproxy {
namespace {

std::string holder_name(const Client& holder) {
  return holder.link.empty() ? holder.address.text() : holder.link;
}

}  // namespace

std::string Hold::state() const {
  if (kind == Kind::leased) return "leased to " + text;
  return kind == Kind::resetting ? "being reset" : "set aside: " + text;
}

Error Hold::refusal(std::string_view name) const {
  return error("{}{}' is {}", kHeldDevice, name, state()).as(Error::Kind::held);
}

const Hold* Holds::find(const DeviceKey& key) const {
  auto place = holds_.find(key);
  return place == holds_.end() ? nullptr : &place->second;
}

void Holds::place(const DeviceKey& key, Hold hold) {
  lift(key);
  holders_.insert(holder_name(hold.holder));
  holds_.emplace(key, std::move(hold));
  announce();
}

void Holds::lift(const DeviceKey& key) {
  auto entry = holds_.extract(key);
  if (!entry) return;
  holders_.erase(holders_.find(holder_name(entry.mapped().holder)));
  announce();
}

std::shared_ptr<void> Holds::confine(const std::string& link) {
  announce();
  return {nullptr, [this, place = confined_.insert(link)](void* /*nothing*/) {
            confined_.erase(place);
            announce();
          }};
}

void Holds::announce() {
  version_++;
  changed_.notify();
}

bool Holds::is_confined(const Client& client) const {
  return one_job || confined_.contains(client.link);
}

bool Holds::allows(const Client& client, const Hold* hold) const {
  if (hold == nullptr) return !is_confined(client);
  if (hold->kind != Hold::Kind::leased) return false;
  if (!hold->holder.link.empty()) return hold->holder.link == client.link;
  // A key holder may come through a tunnel, so its address earns it nothing.
  return one_job ||
         (!is_confined(client) && client.key.empty() && hold->holder.address == client.address);
}

std::string Holds::view_of(const Client& client) const {
  if (one_job) return {};
  std::string address = client.address.text();
  bool has_own = is_confined(client) || holders_.contains(client.link);
  return (has_own ? client.link : "") +
         (client.key.empty() && holders_.contains(address) ? address : "");
}

}  // namespace adbproxy
