#include "proxy/lab/cli/proxy.h"

#include <malloc.h>
#include <sys/resource.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/net/tcp.h"
#include "proxy/core/relay/relay.h"
#include "proxy/core/rules/forwards.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/rules/reverses.h"
#include "proxy/core/server/server.h"
#include "proxy/core/server/service.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/server_session.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/cache/cache.h"
#include "proxy/lab/cli/options.h"
#include "proxy/lab/device/login.h"
#include "proxy/lab/device/ports.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/fleet/property_reader.h"
#include "proxy/lab/host/join.h"
#include "proxy/lab/job/run.h"
#include "proxy/lab/lease/leases.h"
#include "proxy/lab/lease/remote_lab.h"
#include "proxy/lab/lease/survey.h"
#include "proxy/lab/link/dialer.h"
#include "proxy/lab/link/web_proxy.h"
#include "proxy/lab/parts.h"
#include "proxy/lab/status/report.h"
#include "proxy/lab/status/web.h"
#include "proxy/lab/tls/keyring.h"
#include "proxy/lab/tls/tls.h"

namespace adbproxy {
namespace {

// What a command gives, and the loop ends with it.
using Exit = Task<Result<int>>;

constexpr Duration kGraceTime = 5s;

// Our shares of the file limit.
struct Limits {
  size_t connections;
  size_t rules;
  size_t pipes;
  size_t handshakes;
  size_t jobs = 0;
};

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

// Loads our key if any link needs it, and gives it to the destinations that we dial by TLS.
Status prepare_tls(Options& options) {
  std::vector<Destination*> pinned;
  for (auto* list : {&options.upstreams, &options.hubs}) {
    for (Destination& each : *list) {
      if (!each.fingerprint.empty() && !each.joins) pinned.push_back(&each);
    }
  }
  if (options.listen_tls.empty() && pinned.empty()) return {};
  auto identity = Identity::load(options.identity_file);
  if (!identity) return identity.error();
  for (Destination* destination : pinned) {
    auto context =
        TlsContext::for_client(identity->key, destination->fingerprint, destination->spec.name);
    if (!context) return context.error();
    destination->tls = *context;
    destination->own_key_line = identity->line;
    destination->web_proxy = WebProxy::from_environment_for(destination->spec);
    if (!destination->web_proxy) log::warn("{}", destination->web_proxy.error().text);
  }
  options.identity = *identity;
  return {};
}

// adbproxy devices: every lab's devices, holders and queue.
Exit show_devices(Fleet& fleet, PropertyReader& properties, const Options& options) {
  log::mute_warnings();
  fleet.start();
  // A slow lab is left out, unless its cause is all that there is to say.
  Deadline is_slow = after(5s);
  for (Deadline last = after(3 * kServerTime); !fleet.all_tried();) {
    Deadline deadline = fleet.outage() ? last : is_slow;
    if (passed(deadline)) break;
    co_await fleet.changed.wait(deadline);
  }
  Survey survey = co_await take_survey(fleet, nullptr, properties, kServerTime);
  for (const Upstream& upstream : fleet.upstreams()) {
    if (upstream.outage()) log::say("{} is down: {}", upstream.name(), upstream.outage()->text);
  }
  if (fleet.outage() && fleet.first().name() == kThisHost)
    log::say("for a lab on another host, name it with --lab, or in ADBPROXY_LABS");
  if (fleet.outage()) co_return 1;
  std::string text = options.json ? devices_json(survey, fleet) : devices_text(survey);
  if (std::fputs(text.c_str(), stdout) < 0 || std::fflush(stdout) != 0)
    co_return system_error(errno);
  co_return 0;
}

// Owns every part, and ties together those that must not know each other.
class Proxy final : Fleet::Observer {
 public:
  explicit Proxy(const Options& options) : options_(options) {
    fleet_.observe(this);
    if (options.consoles) server_.consoles.give_ports();
    fleet_.on_eviction([this](const Eviction& eviction) {
      gate_.evict(eviction);
      relays_.sweep(error("{}", eviction.why));
    });
  }

  // Stops the loop when the command is done.
  Task<> perform(Result<int>& outcome) {
    Exit command = options_.action == kRun       ? run()
                   : options_.action == kDevices ? show_devices(fleet_, properties_, options_)
                                                 : serve();
    outcome = co_await command;
    uv_stop(loop());
  }

 private:
  Exit run() {
    auto bound = open();
    if (!bound) co_return bound.error();
    Listener::OnAccept serve_adb = std::bind_front(&Server::accept, &server_);
    co_return co_await run_job(core_, *leases_, options_, bound->front(), serve_adb);
  }

  Exit serve() {
    auto start = [this]() -> Status {
      if (auto opened = open(); !opened) return opened.error();
      fleet_.start();
      return {};
    };
    return serve_until_stopped(
        {start, [this] { reload(); }, [this] { return stop(); }, leases_.get()});
  }

  // Opens the front doors, and gives the addresses of -l.
  Result<std::vector<Address>> open() {
    auto bound = server_.listen(options_.listen);
    if (!bound) return bound;
    // To some of a job's tools, localhost is ::1.
    if (is_job_ && bound->front().ip() == Ip::loopback4())
      std::ignore = server_.listen({{SocketSpec::Kind::tcp, "::1", bound->front().port()}});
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
    bool guards_loopback = ports_ && options_.device_host.is_own_port();
    for (const Address& address : *bound) {
      if (keyring_ && (!address.ip().is_loopback() || guards_loopback))
        log::warn("--keys does not guard -l: {} offers the same devices without a key",
                  address.text());
    }
    for (const Destination& hub : options_.hubs) {
      if (keyring_) keyring_->exempt(key_of_hub(hub));
      joins_.add(stay_joined(server_, hub, options_.identity.fingerprint));
    }
    housekeeping_ = keep_house();
    return bound;
  }

  Status open_device_ports() {
    if (!options_.device_ports) return {};
    auto host = resolve(options_.device_host);
    if (!host) return host.error();
    Ip ip = host->front().ip();
    if (int code = try_bind(Address(ip, 0)); code != 0)
      return error("cannot listen on {}: {}", ip.text(), system_error(code).text);
    auto tls = options_.tls ? TlsContext::for_device_ports() : TlsContext::Pointer();
    if (!tls) return tls.error();
    if (!options_.port_map.empty()) remove_drafts(options_.port_map);
    ports_.emplace(core_, ip, *options_.device_ports, options_.port_map,
                   Access{keyring_ ? &*keyring_ : nullptr, *tls});
    return ports_->load();
  }

  Status open_tls_port() {
    if (options_.listen_tls.empty()) return {};
    auto context = TlsContext::for_lab(options_.identity.key);
    if (!context) return context.error();
    auto accept = server_.tls_port(*keyring_, *context, limits_.handshakes);
    auto addresses = server_.listen(options_.listen_tls, accept);
    if (!addresses) return addresses.error();
    for (const Address& bound : *addresses) {
      std::string place =
          bound.ip().is_wildcard() ? fmt::format("{}:{}", host_name(), bound.port()) : bound.text();
      log::info("TLS on {}: key holders use --lab {}#{}", bound.text(), place,
                options_.identity.fingerprint);
    }
    return {};
  }

  // A holder hears that its lease has ended before its connection does.
  Task<> drop_strangers() {
    if (leases_) co_await leases_->end_all(keyring_->strangers());
    fleet_.evict(keyring_->strangers());
  }

  void connected(Upstream& upstream) override {
    const AdbServer* server = upstream.server();
    bool is_hidden = server != nullptr && server->address().is_tcp() && server->is_on_this_host() &&
                     !server->file_limit();
    if (is_hidden && !warned_of_files_) {
      warned_of_files_ = true;
      log::warn(
          "cannot read the file limit of the adb server at {}, so clients can use it up; see "
          "--max-connections",
          upstream.name());
    }
    if (server != nullptr || &upstream == &fleet_.first()) fit_to_servers();
  }

  void fit_to_servers() {
    std::optional<size_t> least;
    for (const Upstream& upstream : fleet_.upstreams()) {
      auto files = upstream.server() == nullptr ? std::nullopt : upstream.server()->file_limit();
      if (files) least = std::min(least.value_or(SIZE_MAX), *files);
    }
    gate_.fit_to_server(least);
  }

  Task<> keep_house() {
    // A busy link's queues keep emptying and filling. If malloc gave their pages back each time,
    // much of our CPU would go to page faults.
    mallopt(M_MMAP_THRESHOLD, 1 << 20);
    mallopt(M_TRIM_THRESHOLD, 8 << 20);
    for (int seconds = 1;; seconds = seconds % 30 + 1) {
      co_await sleep_for(1s);
      log::flush();
      if (server_.consoles.token_file) server_.consoles.token_file->refresh();
      if (keyring_ && keyring_->has_settled()) dropping_strangers_ = drop_strangers();
      if (seconds == 30) reset_vanished_peers();
      if (seconds == 30) malloc_trim(0);  // what a burst took goes back to the system
    }
  }

  void reload() {
    log::info("reloading");
    for (Upstream& upstream : fleet_.upstreams()) upstream.reload();
    fit_to_servers();
    if (keyring_) keyring_->file.reload();
    if (keyring_) dropping_strangers_ = drop_strangers();
    if (ports_) ports_->reload();
    if (server_.consoles.token_file) server_.consoles.token_file->reload();
  }

  // Stops accepting, and waits a short while for streams and rules to end.
  Task<> stop() {
    log::info("stopping, with {} open streams", gate_.traffic().streams);
    server_.stop();
    if (ports_) ports_->stop();
    registry_.stop(Rule::Kind::forward);
    if (leases_) co_await leases_->stop();
    Deadline deadline = after(kGraceTime);
    if (ports_) co_await ports_->wait_until_saved(deadline);
    co_await sleep_for(0ms);  // for what the evictions have woken
    while (gate_.traffic().streams > 0 && !passed(deadline))
      co_await gate_.drained().wait(deadline);
    registry_.stop(Rule::Kind::reverse);  // only now, since what a stream runs may dial one
    co_await registry_.wait_until_idle(std::max(deadline, after(1s)));
  }

  std::unique_ptr<Leases> make_leases() {
    if (!has_leases_) return nullptr;
    auto role = is_job_ ? RemoteLab::Role::job : RemoteLab::Role::hub;
    return std::make_unique<Leases>(fleet_, gate_, properties_, options_.leases, role);
  }

  PortState port_of(const DevicePtr& device) const {
    return ports_ ? ports_->state_of(device) : PortState{};
  }

  // Later members use earlier ones.
  const Options& options_;
  bool is_job_ = options_.action == kRun;
  bool has_leases_ = is_job_ || !options_.leases.file.empty();
  std::optional<Keyring> keyring_;
  Limits limits_ = derive_limits(options_);
  Gate gate_{options_.allow, limits_.connections, limits_.jobs, options_.trace};
  Cache cache_{options_.cache};
  Relays relays_{limits_.pipes};
  Fleet fleet_{options_.upstreams, has_leases_, options_.consoles};
  PropertyReader properties_;
  std::unique_ptr<Leases> leases_ = make_leases();
  RuleRegistry registry_{gate_, fleet_, limits_.rules, options_.hook};
  Forwards forwards_{fleet_, gate_, relays_, registry_,
                     options_.device_ports.value_or(PortRange{})};
  Reverses reverses_{fleet_, gate_, registry_};
  Core core_{gate_,
             relays_,
             fleet_,
             registry_,
             forwards_,
             reverses_,
             properties_,
             is_job_ ? nullptr : leases_.get(),
             options_.cache == 0 ? nullptr : &cache_,
             std::bind_front(&Proxy::port_of, this),
             options_.origins};
  std::optional<Ports> ports_;
  WebRoutes web_{core_};
  Server server_{core_,
                 {options_.admin, options_.lock},
                 {std::bind_front(&WebRoutes::answer, &web_),
                  std::bind_front(&WebRoutes::answer_at_once, &web_)}};
  bool warned_of_files_ = false;
  TaskSet joins_;
  Task<> dropping_strangers_;
  Task<> housekeeping_;
};

}  // namespace

Result<int> perform(Options& options) {
  if (Status prepared = prepare_tls(options); !prepared) return prepared.error();
  Proxy proxy(options);
  Result<int> outcome;
  Task<> command = proxy.perform(outcome);
  uv_run(loop(), UV_RUN_DEFAULT);  // returns at once if the command is done already
  return outcome;
}

}  // namespace adbproxy
