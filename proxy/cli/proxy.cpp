#include "proxy/cli/proxy.h"

#include <malloc.h>
#include <sys/resource.h>

namespace adbproxy {
namespace {

constexpr Duration kGraceTime = 5s;

// Raises the soft file limit, and shares it out.
Limits derive_limits(const Options& options) {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  limit.rlim_cur = limit.rlim_max;
  if (setrlimit(RLIMIT_NOFILE, &limit) != 0) getrlimit(RLIMIT_NOFILE, &limit);
  size_t files = std::clamp<rlim_t>(limit.rlim_cur, 64, 1 << 17);

  // Each of these can take two descriptors. The spare ones are for listeners and our own requests.
  Limits limits{0, files / 16, std::min<size_t>(files / 64, 64),
                std::clamp<size_t>(files / 32, 4, 1024)};
  size_t spare = files / 32 + 40;
  if (!options.leases.file.empty()) limits.jobs = std::min<size_t>(files / 4, 8192);
  size_t room = (files - spare - limits.jobs) / 2 - limits.rules - limits.pipes;
  limits.connections = options.max_connections.value_or(room);
  if (limits.connections > room && limits.connections > limit.rlim_cur * 2 / 5) {
    log::warn("the file limit of {} is too low for --max-connections {}", limit.rlim_cur,
              limits.connections);
  }
  return limits;
}

std::unique_ptr<Leases> make_leases(const Options& options, Fleet& fleet, Gate& gate,
                                    PropertyReader& properties) {
  if (!options.has_leases()) return nullptr;
  fleet.holds.one_job = options.action == Options::Action::run;
  return std::make_unique<Leases>(fleet, gate, properties, options.leases);
}

}  // namespace

Status prepare_tls(Options& options) {
  auto is_pinned = [](const Destination& upstream) { return !upstream.fingerprint.empty(); };
  if (options.listen_tls.empty() && std::ranges::none_of(options.upstreams, is_pinned)) return {};
  auto identity = Identity::load(options.identity_file);
  if (!identity) return identity.error();
  for (Destination& upstream : options.upstreams) {
    if (!is_pinned(upstream)) continue;
    auto context = TlsContext::for_client(identity->key, upstream.fingerprint);
    if (!context) return context.error();
    upstream.tls = *context;
    upstream.own_key_line = identity->line;
  }
  options.identity = *identity;
  return {};
}

Proxy::Proxy(const Options& options)
    : options_(options),
      limits_(derive_limits(options)),
      gate_(options.allow, limits_.connections, limits_.jobs, options.trace),
      cache_(options.cache),
      relays_(limits_.pipes,
              options.action == Options::Action::run ? Relays::For::job : Relays::For::anyone),
      fleet_(options.upstreams, options.has_leases(), options.consoles),
      leases_(make_leases(options, fleet_, gate_, properties_)),
      registry_(gate_, fleet_, limits_.rules, options.hook),
      forwards_(fleet_, gate_, relays_, registry_, options.device_ports.value_or(PortRange{})),
      reverses_(fleet_, gate_, registry_),
      core_{gate_,
            relays_,
            fleet_,
            registry_,
            forwards_,
            reverses_,
            properties_,
            fleet_.holds.one_job ? nullptr : leases_.get(),
            options.cache == 0 ? nullptr : &cache_,
            [this](const DevicePtr& device) {
              return ports_ ? ports_->state_of(device) : PortState{};
            },
            options.origins},
      server_(core_, {options.admin, options.lock},
              {std::bind_front(answer_http, std::cref(core_)),
               std::bind_front(answer_monitor, std::cref(core_))}) {
  fleet_.observe(this);
  if (options.consoles) console_ports_.emplace(core_, server_.consoles);
  fleet_.on_eviction([this](const Eviction& eviction) {
    gate_.evict(eviction);
    relays_.sweep(eviction.why);
  });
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
  if (!options_.keys.empty()) {
    if (auto loaded = keyring_.emplace(options_.keys).file.load(); !loaded) return loaded.error();
  }
  if (!options_.console_token.empty()) {
    if (auto loaded = server_.consoles.use_token_file(options_.console_token); !loaded)
      return loaded.error();
  }
  if (auto opened = open_device_ports(); !opened) return opened.error();
  if (auto started = leases_ ? leases_->start() : Status{}; !started) return started.error();
  for (const Address& address : *bound) log::info("listening on {}", address.text());
  if (auto opened = open_tls_port(); !opened) return opened.error();
  for (const Address& address : *bound) {
    bool guards_loopback = ports_ && options_.device_host.is_own_port();
    if (keyring_ && (!address.ip().is_loopback() || guards_loopback)) {
      log::warn("--keys does not guard -l: {} offers the same devices without a key",
                address.text());
    }
  }
  housekeeping_ = keep_house();
  return bound;
}

Status Proxy::open_device_ports() {
  if (!options_.device_ports) return {};
  auto host = resolve(options_.device_host);
  if (!host) return host.error();
  Ip ip = host->front().ip();
  if (int code = try_bind(Address(ip, 0)); code != 0) {
    return error("cannot listen on {}: {}", ip.text(), system_error(code).text);
  }
  auto tls = options_.tls ? TlsContext::for_device_ports() : TlsContext::Pointer();
  if (!tls) return tls.error();
  if (!options_.port_map.empty()) remove_drafts(options_.port_map);
  ports_.emplace(core_, ip, *options_.device_ports, options_.port_map,
                 Access{keyring_ ? &*keyring_ : nullptr, *tls});
  return ports_->load();
}

Status Proxy::open_tls_port() {
  if (options_.listen_tls.empty()) return {};
  auto context = TlsContext::for_lab(options_.identity.key);
  if (!context) return context.error();
  tls_port_.emplace(gate_, *keyring_, *context, limits_.handshakes,
                    std::bind_front(&Server::welcome, &server_));
  for (const SocketSpec& spec : options_.listen_tls) {
    auto addresses = resolve(spec);
    auto bound = addresses ? tls_port_->listen(addresses->front()) : addresses.error();
    if (!bound) return bound.error();
    std::string place = bound->ip().is_wildcard() ? fmt::format("{}:{}", host_name(), bound->port())
                                                  : bound->text();
    log::info("TLS on {}: key holders use --lab {}#{}", bound->text(), place,
              options_.identity.fingerprint);
  }
  return {};
}

// A holder hears that its lease has ended before its connection does.
Task<> Proxy::drop_strangers() {
  if (leases_) co_await leases_->end_all(keyring_->strangers());
  fleet_.evict(keyring_->strangers());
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
    if (server_.consoles.token_file) server_.consoles.token_file->refresh();
    if (keyring_ && keyring_->has_settled()) dropping_strangers_ = drop_strangers();
    if (seconds < 10) continue;
    reset_vanished_peers();
    malloc_trim(0);  // what a burst of connections took goes back to the system
  }
}

void Proxy::reload() {
  log::info("reloading");
  for (Upstream& upstream : fleet_.upstreams()) upstream.reload();
  fit_to_servers();
  if (keyring_) keyring_->file.reload();
  if (keyring_) dropping_strangers_ = drop_strangers();
  if (ports_) ports_->reload();
  if (server_.consoles.token_file) server_.consoles.token_file->reload();
}

Task<> Proxy::stop() {
  log::info("stopping, with {} open streams", gate_.traffic().streams);
  registry_.stop();
  server_.stop();
  tls_port_.reset();
  if (ports_) ports_->stop();
  registry_.sweep();
  if (leases_) co_await leases_->stop();
  Deadline deadline = after(kGraceTime);
  do co_await sleep_for(10ms);
  while ((gate_.traffic().streams > 0 || !registry_.idle()) && !passed(deadline));
}

}  // namespace adbproxy
