// The core alone, as `make core` builds it: a proxy for one adb server, without proxy/lab's
// features. To read it, start at Conversation::dispatch, which relays most requests, and gives
// forwards and reverses to rules/.
#include <csignal>
#include <cstdio>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "protocol/version.h"
#include "proxy/core/loop/child.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/net/address.h"
#include "proxy/core/server/conversation.h"
#include "proxy/core/server/core.h"
#include "proxy/core/server/flags.h"
#include "proxy/core/server/options.h"
#include "proxy/core/server/passing_router.h"
#include "proxy/core/server/server.h"
#include "proxy/core/server/service.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/upstream.h"

namespace adbproxy {
namespace {

Result<int> serve(const CoreOptions& options, const std::string& name, const SocketSpec& address) {
  DeviceAccess access;
  Upstream upstream(name, address);
  Core core(options, access, Limits::share(raise_file_limit(), 0, options.max_connections));
  core.add(upstream);
  Server server(core, [&](const Conversation& conversation) {
    return std::make_unique<PassingRouter>(upstream, access, conversation.who);
  });

  auto start = [&]() -> Status {
    auto bound = server.listen(options.listen);
    if (!bound) return bound.error();
    for (const Address& each : *bound) log::info("listening on {}", each.text());
    upstream.start();
    return {};
  };
  auto close_doors = [&] {
    server.stop_listening();
    return sleep_for(0ms);
  };
  return run_loop(
      serve_until_stopped({start, [&] { core.reload(); }, [&] { return core.stop(close_doors); }}));
}

int run(std::span<const std::string_view> arguments) {
  CoreOptions options;
  std::string name(kUsualUpstream);
  Result<SocketSpec> address = parse_address(name);
  auto set_upstream = [&](std::string_view text) {
    name = text;
    address = parse_address_or_file(text);
    return address ? Status{} : address.error();
  };
  FlagReader flags(core_flags(options, set_upstream), options.warnings);
  while (!arguments.empty()) {
    if (Status taken = flags.take(arguments); !taken) {
      log::say("{} (see --help)", taken.error().text);
      return 2;
    }
  }
  fill_in_core_defaults(options);
  if (options.help) return std::fputs(flags.help().c_str(), stdout) < 0 ? 1 : 0;
  if (options.version) return std::printf("adbproxy %s\n", kProgramVersion.data()) < 0 ? 1 : 0;

  log::set_level(options.log_level);
  for (const Error& warning : options.warnings) log::warn("{}", warning.text);
  Result<int> status = serve(options, name, *address);
  if (!status) log::say("{}", status.error().text);
  close_loop();
  log::flush();
  return status ? *status : 1;
}

}  // namespace
}  // namespace adbproxy

int main(int argc, char** argv) {
  if (argc > 2 && argv[0] == adbproxy::kGuardName) return adbproxy::guard_program(argv);
  std::signal(SIGPIPE, SIG_IGN);
  return adbproxy::run(std::vector<std::string_view>(argv + 1, argv + argc));
}
