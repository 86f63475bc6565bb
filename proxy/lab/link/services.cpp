#include "proxy/lab/link/services.h"

#include <algorithm>
#include <optional>
#include <vector>

#include "protocol/text.h"
#include "proxy/lab/cache/cached_stream.h"
#include "proxy/lab/console/commands.h"

namespace adbproxy {

ServiceKind kind_of_service(std::string_view service) {
  std::optional<CachedService> cached = CachedService::parse(service);
  if (cached) return cached->service == "sync:" ? ServiceKind::sync : ServiceKind::install;
  auto [name, options] = cut(cut(service, ':').first, ',');
  if (name == "abb" || (name == "shell" && list_has(options, "v2"))) return ServiceKind::shell;
  if (name == "sync") return ServiceKind::sync;
  if (list_has("reboot,root,unroot,tcpip,usb,reconnect,sideload,sideload-host", name))
    return ServiceKind::restart;
  if (is_upload(service)) return ServiceKind::install;
  bool is_raw = list_has(
      "shell,exec,abb_exec,backup,restore,reverse,remount,enable-verity,disable-verity", name);
  return is_raw || service == kConsoleService ? ServiceKind::raw : ServiceKind::socket;
}

bool is_incremental_install(std::string_view service) {
  using namespace std::string_view_literals;
  return service.starts_with("abb_exec:package\0install-incremental"sv);
}

// Where `text` is one command of a shell's line. `grep reboot` must not count.
static bool is_restart_command(std::string_view text) {
  std::vector<std::string_view> words = split_at_any(text, " \t'\"");
  auto is_wrapper = [](std::string_view word) {
    return list_has("su,0,root,sh,-c,exec,nohup,toybox,busybox,then,do,else", word);
  };
  words.erase(words.begin(), std::ranges::find_if_not(words, is_wrapper));
  words.resize(3);
  std::string_view program = words[0].substr(words[0].rfind('/') + 1);
  if (program == "setprop")
    return list_has("sys.powerctl,ctl.restart,sys.usb.config,persist.sys.usb.config", words[1]);
  if (program == "svc") return list_has("reboot,setFunction,setFunctions", words[2]);
  return program == "reboot" || (program == "remount" && words[1] == "-R");
}

bool asks_for_restart(std::string_view service) {
  if (kind_of_service(service) == ServiceKind::restart || service == "remount:-R") return true;
  auto [head, line] = cut(service, ':');
  return list_has("shell,exec", cut(head, ',').first) &&
         std::ranges::any_of(split_at_any(line, "\n;&|(){}"), is_restart_command);
}

bool declines_restart(std::string_view reply) {
  return reply.starts_with("FAIL") || reply.starts_with("OKAYadbd ");
}

}  // namespace adbproxy
