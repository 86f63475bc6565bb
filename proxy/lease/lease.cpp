#include "proxy/lease/lease.h"

#include "proxy/upstream/upstream.h"

namespace adbproxy {

std::vector<DeviceKey> Lease::keys() const {
  std::vector<DeviceKey> all;
  for (const std::string& serial : serials) all.emplace_back(upstream, serial);
  return all;
}

std::string Lease::who() const {
  std::string asker = holder.user.empty() ? holder.address.text() : holder.user;
  return ask.user.empty() ? asker : fmt::format("{} via {}", ask.user, asker);
}

std::string Lease::holder_text() const {
  return ask.name.empty() ? who() : fmt::format("{} ({})", ask.name, who());
}

Form Lease::record() const {
  Form form = ask.form();
  form.add("id", id)
      .add("address", holder.address.text())
      .add("holder", holder.user)
      .add("link", holder.link);
  form.add("key", holder.key).add("lab", upstream->lab()).add_flag("remote", is_remote);
  for (const std::string& serial : serials) form.add("serial", serial);
  return form.add_number("asked", asked)
      .add_number("granted", granted)
      .add_number("expires", expires);
}

// The caller finds its upstream.
Result<Lease> Lease::from_record(const Form& record) {
  auto ask = LeaseRequest::parse(record);
  if (!ask) return ask.error();
  std::string address = record.get("address");
  auto ip = Ip::parse(std::string(cut(address, '%').first));
  if (!ip || record.get("id").empty() || record.get("serial").empty())
    return error("a field is missing");
  ip->scope = parse_number<uint32_t>(cut(address, '%').second).value_or(0);
  Lease lease{
      record.get("id"), *ask, {*ip, record.get("holder"), record.get("link"), record.get("key")}};
  lease.state = State::held;
  lease.is_remote = record.flag("remote");
  lease.serials = record.all("serial");
  lease.asked = record.number("asked");
  lease.granted = record.number("granted");
  lease.expires = record.number("expires");
  return lease;
}

}  // namespace adbproxy
