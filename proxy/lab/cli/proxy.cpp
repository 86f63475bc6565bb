#include "proxy/lab/cli/proxy.h"

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "protocol/socket_spec.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/rules/forwards.h"
#include "proxy/core/server/core.h"
#include "proxy/core/server/server.h"
#include "proxy/core/server/service.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/cache/cache.h"
#include "proxy/lab/common/files.h"
#include "proxy/lab/common/names.h"
#include "proxy/lab/console/consoles.h"
#include "proxy/lab/device/login.h"
#include "proxy/lab/device/ports.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/fleet/property_reader.h"
#include "proxy/lab/host/join.h"
#include "proxy/lab/host/lab_server.h"
#include "proxy/lab/host/link_reverses.h"
#include "proxy/lab/host/tls_port.h"
#include "proxy/lab/job/attach.h"
#include "proxy/lab/job/run.h"
#include "proxy/lab/lease/leases.h"
#include "proxy/lab/lease/remote_lab.h"
#include "proxy/lab/lease/survey.h"
#include "proxy/lab/link/dialer.h"
#include "proxy/lab/link/lab_upstream.h"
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
    auto web_proxy = WebProxy::from_environment_for(destination->spec);
    if (!web_proxy) return web_proxy.error();
    destination->web_proxy = *web_proxy;
  }
  options.identity = *identity;
  return {};
}

// adb redials a device port after our restart, and must find the same device there. Only names that
// change at each start need no map.
Result<std::string> find_port_map(const Options& options) {
  if (!options.port_map.empty() || options.consoles) return options.port_map;
  auto folder = make_state_folder();
  if (!folder)
    return error("{}; name another place for the port map with --port-map", folder.error().text);
  return fmt::format("{}/ports-{}", *folder, options.device_ports->first);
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
  for (const LabUpstream& upstream : fleet.upstreams()) {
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
class Proxy {
 public:
  explicit Proxy(const Options& options) : options_(options) {
    for (LabUpstream& upstream : fleet_.upstreams()) core_.add(upstream);
    if (options.consoles) consoles_.give_ports();
    fleet_.on_eviction(std::bind_front(&Core::evict, &core_));
    if (options.only_shows)
      parts_.may_use = [&](const Ip& peer) { return any_contains(options.admin, peer); };
  }

  Exit perform() {
    if (options_.action == kDevices) return show_devices(fleet_, properties_, options_);
    if (options_.action == kAttach) return attach();
    return is_job_ ? run() : serve();
  }

 private:
  Exit run() {
    auto bound = open();
    if (!bound) co_return bound.error();
    Listener::OnAccept serve_adb = std::bind_front(&Server::accept, &server_);
    co_return co_await run_job(parts_, *leases_, options_, bound->front(), serve_adb);
  }

  Exit attach() {
    if (auto started = leases_->start(); !started) co_return started.error();
    OpenDevicePort open_port = std::bind_front(&Ports::open, &ports_.emplace(parts_));
    co_return co_await attach_devices(fleet_, *leases_, options_, options_.connects_server,
                                      open_port);
  }

  Exit serve() {
    auto start = [this]() -> Status {
      if (auto opened = open(); !opened) return opened.error();
      fleet_.start();
      return {};
    };
    auto stop = [this] { return core_.stop(std::bind_front(&Proxy::close_doors, this)); };
    Service service{start, [this] { reload(); }, stop};
    if (leases_) service.drain = [this] { return leases_->finish_jobs(); };
    return serve_until_stopped(service);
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
      parts_.files.push_back(&keyring_->file);
    }
    if (!options_.console_token.empty()) {
      if (auto loaded = consoles_.use_token_file(options_.console_token); !loaded)
        return loaded.error();
    }
    if (auto opened = open_device_ports(); !opened) return opened.error();
    if (auto started = leases_ ? leases_->start() : Status{}; !started) return started.error();
    for (const Address& address : *bound) log::info("listening on {}", address.text());
    if (auto opened = open_tls_port(); !opened) return opened.error();
    if (options_.only_shows)
      log::info(
          "with --keys, -l only shows the devices; --allow or --admin names who may use them "
          "there");
    for (const Destination& hub : options_.hubs) {
      if (keyring_) keyring_->exempt(key_of_hub(hub));
      joins_.add(stay_joined(lab_server_, hub, options_.identity.fingerprint));
    }
    following_files_ = follow_files();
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
    auto port_map = find_port_map(options_);
    if (!port_map) return port_map.error();
    if (!port_map->empty()) remove_drafts(*port_map);
    ports_.emplace(parts_, ip, *options_.device_ports, *port_map,
                   Access{keyring_ ? &*keyring_ : nullptr, *tls});
    return ports_->load();
  }

  Status open_tls_port() {
    if (options_.listen_tls.empty()) return {};
    auto context = TlsContext::for_lab(options_.identity.key);
    if (!context) return context.error();
    auto accept =
        tls_port(server_, parts_, *keyring_, *context, std::clamp<size_t>(files_ / 32, 4, 1024));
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

  Task<> follow_files() {
    for (;;) {
      co_await sleep_for(1s);
      if (consoles_.token_file) consoles_.token_file->refresh();
      if (keyring_ && keyring_->has_new_keys()) dropping_strangers_ = drop_strangers();
    }
  }

  void reload() {
    core_.reload();
    if (keyring_) keyring_->file.reload();
    if (keyring_) dropping_strangers_ = drop_strangers();
    if (ports_) ports_->reload();
    if (consoles_.token_file) consoles_.token_file->reload();
  }

  Task<> close_doors() {
    lab_server_.stop();
    if (ports_) ports_->stop();
    if (leases_) co_await leases_->stop();
    if (ports_) co_await ports_->wait_until_saved(after(kStopTime));
  }

  std::unique_ptr<Leases> make_leases() {
    if (!has_leases_) return nullptr;
    auto role = is_job_ ? RemoteLab::Role::job : RemoteLab::Role::hub;
    return std::make_unique<Leases>(fleet_, core_.gate, properties_, options_.leases, role);
  }

  PortState port_of(const DevicePtr& device) const {
    return ports_ ? ports_->state_of(device) : PortState{};
  }

  // Later members use earlier ones.
  const Options& options_;
  bool is_job_ = (options_.action & kLeasing) != 0;
  bool has_leases_ = is_job_ || !options_.leases.file.empty();
  std::optional<Keyring> keyring_;
  size_t files_ = raise_file_limit();
  size_t max_jobs_ = options_.leases.file.empty() ? 0 : std::clamp<size_t>(files_ / 4, 16, 8192);
  Cache cache_{options_.cache};
  Fleet fleet_{options_.upstreams, has_leases_, is_job_ || options_.consoles};
  Core core_{options_, fleet_, Limits::share(files_, max_jobs_, options_.max_connections),
             options_.device_ports.value_or(PortRange{})};
  PropertyReader properties_{fleet_};
  std::unique_ptr<Leases> leases_ = make_leases();
  Parts parts_{core_.gate,
               core_.relays,
               fleet_,
               core_.rules,
               core_.reverses,
               properties_,
               is_job_ ? nullptr : leases_.get(),
               options_.cache == 0 ? nullptr : &cache_,
               std::bind_front(&Proxy::port_of, this),
               options_.origins};
  LinkReverses link_reverses_{parts_};
  Consoles consoles_{fleet_, core_.gate, core_.relays};
  std::optional<Ports> ports_;
  WebRoutes web_{parts_};
  LabServer lab_server_{core_,
                        parts_,
                        consoles_,
                        {std::bind_front(&WebRoutes::answer, &web_),
                         std::bind_front(&WebRoutes::answer_at_once, &web_)},
                        max_jobs_};
  Server& server_ = lab_server_.server();
  TaskSet joins_;
  Task<> dropping_strangers_;
  Task<> following_files_;
};

}  // namespace

Result<int> perform(Options& options) {
  if (Status prepared = prepare_tls(options); !prepared) return prepared.error();
  Proxy proxy(options);
  return run_loop(proxy.perform());
}

}  // namespace adbproxy
