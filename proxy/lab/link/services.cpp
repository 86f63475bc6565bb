#include "proxy/lab/link/services.h"

#include <algorithm>
#include <vector>

#include "protocol/request.h"
#include "protocol/text.h"
#include "proxy/core/loop/system.h"

namespace adbproxy {

using namespace std::string_view_literals;

constexpr std::string_view kCachedPrefix = "adbproxy-cache:";

bool is_upload(std::string_view service) {
  if (!consume(service, "exec:cmd package '") && !consume(service, "exec:cmd package ") &&
      !consume(service, "abb_exec:package\0"sv))
    return service == "sync:";
  // install-create and install-commit carry no file.
  return consume(service, "install") &&
         (!service.starts_with('-') || service.starts_with("-write"));
}

std::optional<CachedService> CachedService::parse(std::string_view text) {
  if (!consume(text, kCachedPrefix)) return std::nullopt;
  auto [token, rest] = cut(text, ':');
  auto [scope, service] = cut(rest, ':');
  if (!is_token(token) || (!scope.empty() && !is_token(scope)) ||
      (!service.empty() && !is_upload(service)))
    return std::nullopt;
  return CachedService{std::string(token), std::string(scope), std::string(service)};
}

std::string CachedService::text() const {
  return fmt::format("{}{}:{}:{}", kCachedPrefix, token, scope, service);
}

ServiceKind kind_of_service(std::string_view service) {
  std::optional<CachedService> cached = CachedService::parse(service);
  if (cached) return cached->service == "sync:" ? ServiceKind::sync : ServiceKind::install;
  if (is_shell_v2(service)) return ServiceKind::shell;
  std::string_view name = cut(cut(service, ':').first, ',').first;
  if (name == "sync") return ServiceKind::sync;
  if (list_has("reboot,root,unroot,tcpip,usb,reconnect,sideload,sideload-host", name))
    return ServiceKind::restart;
  if (is_upload(service)) return ServiceKind::install;
  bool is_raw = list_has(
      "shell,exec,abb_exec,backup,restore,reverse,remount,enable-verity,disable-verity", name);
  return is_raw || service == kConsoleService ? ServiceKind::raw : ServiceKind::socket;
}

bool is_incremental_install(std::string_view service) {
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
