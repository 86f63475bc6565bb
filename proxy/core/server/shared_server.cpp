// The steps of a Conversation for requests that would harm the adb server's other clients.
#include <string>
#include <string_view>
#include <utility>

#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "protocol/request.h"
#include "protocol/result.h"
#include "protocol/rule_command.h"
#include "protocol/text.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/server/conversation.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/server_session.h"

namespace adbproxy {

// To the caller the server is gone with all its rules. For everyone else nothing happens.
Step Conversation::kill(const std::string& text, const Request& request) {
  if (is_admin()) {
    log::info("{} is stopping the adb server", peer.text());
    co_return co_await pass_on(text, request);
  }

  log::info("{} asked to stop the adb server; dropping only its own rules", peer.text());
  OwnerPtr caller = core_.address_owner(peer.client());
  RuleCommand remove_all{RuleCommand::Verb::remove_all};
  auto removed = co_await core_.forwards.run(remove_all, caller, peer, nullptr,
                                             while_connected(*client.stream));
  if (!removed) co_return removed.error();
  co_await core_.rules.drop_reverses(caller->name);
  co_return co_await finish("OKAY");
}

Step Conversation::drop_all(const std::string& text, const Request& request) {
  if (is_admin()) return pass_on(text, request);
  // Appium's next resort is kill-server, which would cost its other sessions their rules.
  if (request.command == "reconnect-offline") {
    return finish(
        okay_reply("adbproxy: did nothing, since reconnecting everyone's devices needs --admin\n"));
  }
  return refuse(Refusal::policy, error("'{}' affects everyone's devices, and needs --admin",
                                       cut(request.command, ':').first));
}

Step Conversation::manage(const std::string& text, const Request& request) {
  if (auto allowed = is_admin() ? Status{} : may_manage(request.command); !allowed)
    return refuse(Refusal::policy, allowed.error());
  if (request.command.starts_with("emulator:") && !is_beside_server()) return ignore_emulator();
  return pass_on(text, request);
}

Status Conversation::may_manage(std::string_view command) const {
  if (core_.options.lock)
    return error("this lab runs with --lock, so '{}' needs --admin", cut(command, ':').first);
  if (!consume(command, "disconnect:")) return {};
  Selector target{Selector::By::serial, std::string(command)};
  for (const DevicePtr& device : router->devices()) {
    bool stays_away = !device->origin.is_socket() || contains(device->serial, "emulator-");
    if (stays_away && (matches(*device, target) || matches(device->origin, target))) {
      return error("`adb connect` cannot bring {} back, so disconnecting it needs --admin",
                   device->serial);
    }
  }
  return {};
}

bool Conversation::is_beside_server() const {
  const ServerSession* server = router->upstream().server();
  return who.key.empty() && peer.is_loopback() && server != nullptr && server->file_limit();
}

// The server would dial that port on its own loopback. An emulator expects no reply.
Step Conversation::ignore_emulator() {
  static bool has_warned = false;
  if (!std::exchange(has_warned, true)) {
    log::warn(
        "an emulator on {} announced itself, but the adb server at {} is not on that host. "
        "To use both, start a local server with `adb -P 5040 start-server`, and run "
        "`adbproxy -l 5037 -u 5040 --lab HOST` beside the emulator",
        peer.text(), router->upstream().name());
  }
  return finish({});
}

}  // namespace adbproxy
