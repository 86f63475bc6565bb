// The steps of a Conversation for requests that would harm the adb server's other clients.
#include <algorithm>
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
#include "proxy/core/server/router.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/server_session.h"

namespace adbproxy {
namespace {

bool is_listed(const Router& router, std::string_view address) {
  std::string serial = with_default_port(address);
  return std::ranges::any_of(router.devices(), [&](const DevicePtr& device) {
    return device->serial == serial || device->origin.serial == serial;
  });
}

// The USB device or emulator of that name, or null.
DevicePtr find_wired(const Router& router, std::string_view name) {
  Selector target{Selector::By::serial, std::string(name)};
  for (const DevicePtr& device : router.devices()) {
    bool is_wired = !device->origin.is_socket() || contains(device->serial, "emulator-");
    if (is_wired && (matches(*device, target) || matches(device->origin, target))) return device;
  }
  return nullptr;
}

}  // namespace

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

// The server would dial any address, which can abort it or reach a leased phone, and would drop a
// device for everyone.
Step Conversation::manage(const std::string& text, const Request& request) {
  auto [verb, target] = cut(request.command, ':');
  bool is_local = who.key.empty() && peer.is_loopback();
  if (!is_admin() && (!is_local || core_.options.lock)) {
    if (verb == "connect" && is_listed(*router, target))
      return finish(okay_reply(fmt::format("already connected to {}", target)));
    if (verb == "connect" && router->may_redial(target)) return pass_on(text, request);
    return refuse(Refusal::policy,
                  error("'{}' changes the lab's devices for everyone, and needs --admin", verb));
  }
  if (DevicePtr device =
          verb == "disconnect" && !is_admin() ? find_wired(*router, target) : nullptr) {
    return refuse(Refusal::policy,
                  error("`adb connect` cannot bring {} back, so disconnecting it needs --admin",
                        device->serial));
  }
  if (verb == "emulator" && !is_beside_server()) return ignore_emulator();
  return pass_on(text, request);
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
