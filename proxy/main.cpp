// Builds the parts, and runs the loop.
#include <malloc.h>

#include <algorithm>
#include <csignal>

#include "protocol/version.h"
#include "proxy/device/ports.h"
#include "proxy/host/server.h"
#include "proxy/net/tcp.h"
#include "proxy/options.h"
#include "proxy/process.h"
#include "proxy/status/web.h"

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

class Proxy final : Fleet::Observer {
 public:
  Proxy(const Options& options, const Limits& limits)
      : options_(options),
        gate_(options.allow, limits.connections, options.trace),
        relays_(limits.pipes),
        fleet_(options.upstreams),
        ledger_(gate_, limits.rules, options.hook),
        forwards_(fleet_, gate_, relays_, ledger_, options.device_ports.value_or(PortRange{})),
        reverses_(fleet_, gate_, ledger_),
        web_(core_, options.origins, [this](const DevicePtr& device) { return port_of(device); }),
        server_(core_, {options.admin, options.lock},
                [this](const HttpRequest& request) { return web_.respond(request); }) {}

  Status start() {
    std::vector<Address> wanted;
    for (const SocketSpec& spec : options_.listen) {
      auto addresses = resolve(spec);
      if (!addresses) return addresses.error();
      wanted.push_back(addresses->front());
    }
    auto bound = server_.listen(wanted);
    if (!bound) return bound.error();
    if (auto opened = open_device_ports(*bound); !opened) return opened;
    for (const Address& address : *bound) log::info("listening on {}", address.text());
    fleet_.observe(this);
    fleet_.start();
    housekeeping_ = keep_house();
    notify_systemd("READY=1");
    return {};
  }

 private:
  Status open_device_ports(const std::vector<Address>& listening) {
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
        log::warn(
            "--keys guards only the device ports: -l {} offers the same devices without a key",
            address.text());
      }
    }
    ports_.emplace(core_, ip, std::move(book), std::move(*access));
    return {};
  }

  PortState port_of(const DevicePtr& device) const {
    const Ports::Export* entry = ports_ ? ports_->find(device) : nullptr;
    if (entry == nullptr) return {};
    return {entry->address, entry->problem};
  }

  void connected(Upstream& upstream) override {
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

  void fit_to_servers() {
    std::optional<size_t> least;
    for (const Upstream& upstream : fleet_.upstreams()) {
      if (auto files = upstream.server_files()) least = std::min(least.value_or(SIZE_MAX), *files);
    }
    gate_.fit_to_server(least);
  }

  Task<> keep_house() {
    for (int seconds = 1;; seconds = seconds % 10 + 1) {
      co_await sleep_for(1s);
      log::flush();
      if (ports_) ports_->notice_keys();
      if (seconds < 10) continue;
      reset_vanished_peers();
      malloc_trim(0);  // what a burst of connections took goes back to the system
    }
  }

  void reload() {
    log::info("reloading");
    for (Upstream& upstream : fleet_.upstreams()) upstream.reload();
    fit_to_servers();
    if (ports_) ports_->reload();
  }

  void on_stop_signal() {
    if (!stopping_.done()) return uv_stop(loop());
    stopping_ = stop();
  }

  Task<> stop() {
    log::info("stopping, with {} open streams", gate_.traffic().streams);
    notify_systemd("STOPPING=1");
    ledger_.stop();
    server_.stop();
    if (ports_) ports_->stop();
    forwards_.sweep();
    reverses_.sweep();
    Deadline deadline = after(kGraceTime);
    do co_await sleep_for(10ms);
    while ((gate_.traffic().streams > 0 || !ledger_.idle()) && !passed(deadline));
    uv_stop(loop());
  }

  // Later members use earlier ones.
  const Options& options_;
  Gate gate_;
  Relays relays_;
  Fleet fleet_;
  Ledger ledger_;
  Forwards forwards_;
  Reverses reverses_;
  Core core_{gate_, relays_, fleet_, forwards_, reverses_};
  std::optional<Ports> ports_;
  Web web_;
  Server server_;
  bool warned_of_files_ = false;
  Task<> housekeeping_;
  Task<> stopping_;
  SignalHandler hang_up_{SIGHUP, [this] { reload(); }};
  SignalHandler interrupt_{SIGINT, [this] { on_stop_signal(); }};
  SignalHandler terminate_{SIGTERM, [this] { on_stop_signal(); }};
};

Status serve(const Options& options) {
  Limits limits = derive_limits(options.max_connections);
  Proxy proxy(options, limits);
  if (auto started = proxy.start(); !started) return started;
  uv_run(loop(), UV_RUN_DEFAULT);
  block_signals();
  return {};
}

int run(const std::vector<std::string_view>& arguments) {
  prepare_process();
  auto options = parse_options(arguments);
  if (!options) {
    log::fatal("{} (see adbproxy --help)", options.error().text);
    return 2;
  }
  if (options->help || options->version) {
    std::string text = options->help ? usage() : fmt::format("adbproxy {}\n", kProgramVersion);
    return std::fputs(text.c_str(), stdout) < 0 ? 1 : 0;
  }
  log::set_level(options->log_level);
  for (const std::string& warning : options->warnings) log::warn("{}", warning);
  Status served = serve(*options);
  if (!served) log::fatal("{}", served.error().text);
  uv_run(loop(), UV_RUN_DEFAULT);  // frees the handles that were closed
  uv_loop_close(loop());
  log::flush();
  return served ? 0 : 1;
}

}  // namespace
}  // namespace adbproxy

int main(int argc, char** argv) { return adbproxy::run({argv + 1, argv + argc}); }
