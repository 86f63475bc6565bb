#include "protocol/service.h"

#include <algorithm>
#include <optional>

#include "protocol/cached_stream.h"
#include "protocol/console.h"
#include "protocol/text.h"

namespace adbproxy {

ServiceKind kind_of_service(std::string_view service) {
  std::optional<CachedService> cached = CachedService::parse(service);
  if (cached) return cached->service == "sync:" ? ServiceKind::sync : ServiceKind::install;
  auto [name, options] = cut(cut(service, ':').first, ',');
  if (name == "abb" || (name == "shell" && list_has(options, "v2"))) return ServiceKind::shell;
  if (name == "sync") return ServiceKind::sync;
  if (list_has("reboot,root,unroot,tcpip,usb,remount,enable-verity,disable-verity,reconnect,"
               "sideload,sideload-host",
               name))
    return ServiceKind::restart;
  if (is_upload(service)) return ServiceKind::install;
  bool is_raw = list_has("shell,exec,abb_exec,backup,restore,reverse", name);
  return is_raw || service == kConsoleService ? ServiceKind::raw : ServiceKind::socket;
}

bool is_incremental_install(std::string_view service) {
  using namespace std::string_view_literals;
  return service.starts_with("abb_exec:package\0install-incremental"sv);
}

// Any word of a command line counts, since `su -c reboot` and `sync; reboot` are as usual.
bool asks_for_restart(std::string_view service) {
  if (kind_of_service(service) == ServiceKind::restart) return true;
  auto [head, command] = cut(service, ':');
  if (!list_has("shell,exec", cut(head, ',').first)) return false;
  auto restarts = [](std::string_view word) {
    return list_has("reboot,sys.powerctl,ctl.restart,sys.usb.config,setFunctions,setFunction",
                    word);
  };
  return std::ranges::any_of(split_at_any(command, " \t\n;&|()'\"/"), restarts);
}

bool declines_restart(std::string_view reply) {
  return reply.starts_with("FAIL") || reply.starts_with("OKAYadbd ");
}

}  // namespace adbproxy
