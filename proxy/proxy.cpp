#include "proxy/proxy.h"

#include <malloc.h>

#include <algorithm>

#include "proxy/net/tcp.h"

namespace adbproxy {
namespace {

constexpr Duration kGraceTime = 5s;

Result<Access> load_access(const Options& options) {
  Access access{std::nullopt, nullptr, options.origins};
  if (!options.keys.empty()) {
    if (auto loaded = access.keyring.emplace(options.keys).load(); !loaded) return loaded.error();
  }
  if (options.tls) {
    auto context = make_tls_context();
    if (!context) return context.error();
    access.tls = *context;
  }
  return access;
}

std::unique_ptr<Leases> make_leases(const Options& options, Fleet& fleet, Gate& gate,
                                    PropertyReader& properties) {
  if (!options.has_leases()) return nullptr;
  fleet.holds.one_job = options.action == Options::Action::run;
  return std::make_unique<Leases>(fleet, gate, properties, options.leases);
}

}  // namespace

Proxy::Proxy(const Options& options)
    : options_(options),
      limits_(derive_limits(options.max_connections)),
      gate_(options.allow, limits_.connections, options.trace),
      relays_(limits_.pipes),
      fleet_(options.upstreams, options.has_leases()),
      leases_(make_leases(options, fleet_, gate_, properties_)),
      ledger_(gate_, fleet_, limits_.rules, options.hook),
      forwards_(fleet_, gate_, relays_, ledger_, options.device_ports.value_or(PortRange{})),
      reverses_(fleet_, gate_, ledger_),
      core_{gate_,
            relays_,
            fleet_,
            forwards_,
            reverses_,
            properties_,
            fleet_.holds.one_job ? nullptr : leases_.get()},
      web_(core_, options.origins, std::bind_front(&Proxy::port_of, this)),
      server_(core_, {options.admin, options.lock},
              {std::bind_front(&Web::respond, &web_), std::bind_front(&Web::monitor, &web_)}) {
  fleet_.observe(this);
  fleet_.on_eviction([this](const Eviction& eviction) { relays_.evict(eviction); });
}

Result<std::vector<Address>> Proxy::open() {
  std::vector<Address> wanted;
  for (const SocketSpec& spec : options_.listen) {
    auto addresses = resolve(spec);
    if (!addresses) return addresses.error();
    wanted.push_back(addresses->front());
  }
  auto bound = server_.listen(wanted);
  if (!bound) return bound;
  // To some of a job's tools, localhost is ::1.
  if (fleet_.holds.one_job && bound->front().is_tcp() && bound->front().ip() == Ip::loopback4()) {
    std::ignore = server_.listen({Address(Ip::loopback6(), bound->front().port())});
  }
  if (auto opened = open_device_ports(*bound); !opened) return opened.error();
  if (auto started = leases_ ? leases_->start() : Status{}; !started) return started.error();
  for (const Address& address : *bound) log::info("listening on {}", address.text());
  housekeeping_ = keep_house();
  return bound;
}

Status Proxy::open_device_ports(const std::vector<Address>& listening) {
  if (!options_.device_ports) return {};
  auto host = resolve(options_.device_host);
  if (!host) return host.error();
  Ip ip = host->front().ip();
  if (int code = try_bind(Address(ip, 0)); code != 0) {
    return error("cannot listen on {}: {}", ip.text(), system_error(code).text);
  }
  PortBook book(*options_.device_ports, options_.port_map);
  if (auto loaded = book.load(); !loaded) return loaded;
  auto access = load_access(options_);
  if (!access) return access.error();
  for (const Address& address : listening) {
    if (access->keyring && (!address.ip().is_loopback() || ip.is_loopback())) {
      log::warn("--keys guards only the device ports: -l {} offers the same devices without a key",
                address.text());
    }
  }
  ports_.emplace(core_, ip, std::move(book), std::move(*access));
  return {};
}

PortState Proxy::port_of(const DevicePtr& device) const {
  const Ports::Export* entry = ports_ ? ports_->find(device) : nullptr;
  if (entry == nullptr) return {};
  return {entry->address, entry->problem};
}

void Proxy::connected(Upstream& upstream) {
  bool hidden = !upstream.link() && upstream.dialer().address().is_tcp() &&
                upstream.own_ip().is_loopback() && !upstream.server_files();
  if (hidden && !std::exchange(warned_of_files_, true)) {
    log::warn(
        "cannot read the file limit of the adb server at {}, so clients can use it up; see "
        "--max-connections",
        upstream.name());
  }
  if (upstream.server_files() || &upstream == &fleet_.first()) fit_to_servers();
}

void Proxy::fit_to_servers() {
  std::optional<size_t> least;
  for (const Upstream& upstream : fleet_.upstreams()) {
    if (auto files = upstream.server_files()) least = std::min(least.value_or(SIZE_MAX), *files);
  }
  gate_.fit_to_server(least);
}

Task<> Proxy::keep_house() {
  for (int seconds = 1;; seconds = seconds % 10 + 1) {
    co_await sleep_for(1s);
    log::flush();
    if (ports_) ports_->notice_keys();
    if (seconds < 10) continue;
    reset_vanished_peers();
    malloc_trim(0);  // what a burst of connections took goes back to the system
  }
}

void Proxy::reload() {
  log::info("reloading");
  for (Upstream& upstream : fleet_.upstreams()) upstream.reload();
  fit_to_servers();
  if (ports_) ports_->reload();
}

Task<> Proxy::stop() {
  log::info("stopping, with {} open streams", gate_.traffic().streams);
  ledger_.stop();
  server_.stop();
  if (ports_) ports_->stop();
  forwards_.sweep();
  reverses_.sweep();
  if (leases_) co_await leases_->stop();
  Deadline deadline = after(kGraceTime);
  do co_await sleep_for(10ms);
  while ((gate_.traffic().streams > 0 || !ledger_.idle()) && !passed(deadline));
}

}  // namespace adbproxy
