#include "proxy/fleet/holds.h"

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

const Hold* Holds::find(const DeviceKey& key) const {
  auto place = holds_.find(key);
  return place == holds_.end() ? nullptr : &place->second;
}

void Holds::place(const DeviceKey& key, Hold hold) {
  lift(key);
  holders_.insert(holder_name(hold.holder));
  holds_.emplace(key, std::move(hold));
}

void Holds::lift(const DeviceKey& key) {
  if (auto entry = holds_.extract(key))
    holders_.erase(holders_.find(holder_name(entry.mapped().holder)));
}

bool Holds::allows(const Client& client, const Hold* hold, bool confined) const {
  if (hold == nullptr) return !confined;
  if (hold->kind != Hold::Kind::leased) return false;
  if (!hold->holder.link.empty()) return hold->holder.link == client.link;
  return one_job || (!confined && client.key.empty() && hold->holder.address == client.address);
}

std::string Holds::view_of(const Client& client) const {
  if (one_job) return {};
  std::string address = client.address.text();
  bool has_own = is_confined(client) || holders_.contains(client.link);
  return (has_own ? client.link : "") +
         (client.key.empty() && holders_.contains(address) ? address : "");
}

}  // namespace adbproxy
