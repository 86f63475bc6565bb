#include "proxy/core/server/core.h"

#include <malloc.h>
#include <sys/resource.h>

#include <algorithm>
#include <memory>
#include <utility>

#include "protocol/result.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/net/tcp.h"
#include "proxy/core/rules/address_owner.h"
#include "proxy/core/upstream/server_session.h"

namespace adbproxy {
namespace {

Task<> keep_house() {
  // Busy streams' queues keep emptying and filling. If malloc gave their pages back each time, much
  // of our CPU would go to page faults.
  mallopt(M_MMAP_THRESHOLD, 1 << 20);
  mallopt(M_TRIM_THRESHOLD, 8 << 20);
  for (int seconds = 1;; seconds = seconds % 30 + 1) {
    co_await sleep_for(1s);
    log::flush();
    if (seconds == 30) reset_vanished_peers();
    if (seconds == 30) malloc_trim(0);  // what a burst took goes back to the system
  }
}

}  // namespace

size_t raise_file_limit() {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  limit.rlim_cur = limit.rlim_max;
  if (setrlimit(RLIMIT_NOFILE, &limit) != 0) getrlimit(RLIMIT_NOFILE, &limit);
  return limit.rlim_cur;
}

Limits Limits::share(size_t files, size_t kept, std::optional<size_t> max_connections) {
  size_t shared = std::clamp<size_t>(files, 64, kMostFiles);
  // Each of these can take two descriptors. The spare ones are for listeners and our own requests.
  Limits limits{0, shared / 16, std::min<size_t>(shared / 64, 64)};
  size_t spare = shared / 32 + 40;
  size_t room = (shared - spare - kept) / 2 - limits.rules - limits.pipes;
  limits.connections = max_connections.value_or(room);
  if (limits.connections > room && limits.connections > files * 2 / 5)
    log::warn("the file limit of {} is too low for --max-connections {}", files,
              limits.connections);
  return limits;
}

Core::Core(const CoreOptions& settings, DeviceAccess& devices, const Limits& limits,
           PortRange reserved)
    : options(settings),
      access(devices),
      gate(options.allow, limits.connections, options.trace),
      relays(limits.pipes),
      rules(gate, access, limits.rules, options.hook),
      forwards(access, gate, relays, rules, reserved),
      reverses(access, gate, rules) {
  tasks_.add(keep_house());
}

void Core::add(Upstream& upstream) {
  upstreams_.push_back(&upstream);
  upstream.observe(this);
}

OwnerPtr Core::address_owner(const Ip& client) {
  return std::make_shared<AddressOwner>(client, access, relays, tasks_);
}

void Core::evict(const Eviction& eviction) {
  gate.evict(eviction);
  relays.sweep(error("{}", eviction.why));
  rules.evict(eviction);
}

void Core::reload() {
  log::info("reloading");
  for (Upstream* upstream : upstreams_) upstream->reload();
  fit_to_servers();
}

Task<> Core::stop(std::function<Task<>()> close_doors) {
  log::info("stopping, with {} open streams", gate.traffic().streams);
  Task<> closing = close_doors();
  rules.stop(Rule::Kind::forward);
  co_await closing;
  Deadline deadline = after(kStopTime);
  co_await sleep_for(0ms);  // for what closing the doors has woken
  while (gate.traffic().streams > 0 && !passed(deadline)) co_await gate.drained().wait(deadline);
  rules.stop(Rule::Kind::reverse);  // only now, since what a stream runs may dial one
  co_await rules.wait_until_idle(std::max(deadline, after(1s)));
}

void Core::connected(Upstream& upstream) {
  const ServerSession* server = upstream.server();
  bool is_hidden = server != nullptr && server->address().is_tcp() && server->is_on_this_host() &&
                   !server->file_limit();
  if (is_hidden && !std::exchange(has_warned_of_files_, true)) {
    log::warn(
        "cannot read the file limit of the adb server at {}, so clients can use it up; see "
        "--max-connections",
        upstream.name());
  }
  if (server != nullptr || &upstream == upstreams_.front()) fit_to_servers();
}

void Core::fit_to_servers() {
  std::optional<size_t> least;
  for (const Upstream* upstream : upstreams_) {
    auto files = upstream->server() == nullptr ? std::nullopt : upstream->server()->file_limit();
    if (files) least = std::min(least.value_or(SIZE_MAX), *files);
  }
  gate.fit_to_server(least);
}

}  // namespace adbproxy
