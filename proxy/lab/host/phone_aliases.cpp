#include "proxy/lab/host/phone_aliases.h"

#include <fmt/format.h>

#include <optional>

#include "protocol/frame.h"
#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/upstream/connection.h"

namespace adbproxy {

constexpr size_t kMaxAliases = 256;
constexpr size_t kMaxAddressList = 64 << 10;

Task<bool> PhoneAliases::has_ip(Client job, DevicePtr device, Ip ip) {
  auto shell = co_await fleet_.open(job, device, "shell:ip addr", kServerTime);
  if (!shell) co_return false;
  for (Deadline deadline = after(kServerTime); shell->unread.size() < kMaxAddressList;) {
    if (Status filled = co_await shell->fill(deadline); !filled) break;
  }
  co_return contains(shell->unread, fmt::format(" {}/", ip.text()));
}

Task<Result<std::string>> PhoneAliases::connect(Client job, std::string address) {
  std::string serial = with_default_port(address);
  auto spec = parse_host_port(serial);
  auto ip = spec ? Ip::parse(spec->name) : std::nullopt;
  for (const DeviceKey& key : fleet_.holds.held_by(job.link)) {
    DevicePtr device = key.first->devices().with_serial(key.second);
    if (!ip || ip->is_loopback() || !device || aliases_.size() >= kMaxAliases) continue;
    if (bool is_its_own = co_await has_ip(job, device, *ip); !is_its_own) continue;
    auto adbd = co_await fleet_.open(job, device, fmt::format("tcp:{}", spec->port), kServerTime);
    if (!adbd)
      co_return okay_reply(fmt::format("failed to connect to '{}': Connection refused", serial));
    bool is_new = aliases_.insert_or_assign(serial, key).second;
    co_return okay_reply(fmt::format("{}connected to {}", is_new ? "" : "already ", serial));
  }
  co_return error("a job can connect only to its own devices, and {} is no address of one", serial);
}

void PhoneAliases::resolve(Selector& selector) const {
  if (aliases_.empty() || selector.by != Selector::By::serial) return;
  auto alias = aliases_.find(with_default_port(selector.serial));
  if (alias != aliases_.end()) selector.serial = fleet_.serial_of(alias->second);
}

}  // namespace adbproxy
