#include "proxy/lab/link/services.h"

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

bool mentions_restart(std::string_view service) {
  constexpr std::string_view kWords =
      "reboot,adbd,powerctl,ctl.restart,usb.config,setfunction,remount,-verity,testharness";
  ServiceKind kind = kind_of_service(service);
  std::string text = lowercase(service);
  return kind == ServiceKind::restart ||
         (kind != ServiceKind::socket &&
          any_item(kWords, [&](std::string_view word) { return contains(text, word); }));
}

}  // namespace adbproxy
