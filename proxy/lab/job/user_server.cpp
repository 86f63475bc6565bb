#include "proxy/lab/job/user_server.h"

#include <fmt/format.h>

#include <string_view>
#include <tuple>
#include <utility>

#include "protocol/frame.h"
#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/core/loop/child.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/server/options.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {
namespace {

constexpr std::string_view kByHand = "with -l ADDR, `attach` leaves the `adb connect` to you";

Result<Address> address_from_environment() {
  std::string text(from_environment("ADB_SERVER_SOCKET"));
  if (text.empty()) {
    std::string_view host = from_environment("ANDROID_ADB_SERVER_ADDRESS");
    std::string_view port = from_environment("ANDROID_ADB_SERVER_PORT");
    text = fmt::format("{}:{}", host.empty() ? "127.0.0.1" : host, port.empty() ? "5037" : port);
  }
  auto spec = parse_address_or_file(without_scheme(text));
  auto found = spec ? resolve(*spec) : spec.error();
  if (!found) return found.error().within(fmt::format("your adb server's address {}", text));
  if (!found->front().ip().is_loopback())
    return error("your adb server at {} is not on this host's loopback; {}", text, kByHand);
  return found->front();
}

}  // namespace

Task<Status> UserServer::start() {
  auto address = address_from_environment();
  if (!address) co_return address.error();
  address_ = *address;
  // An adb server refuses this. An adbproxy would pass our `connect` on to a lab.
  LinkRequest probe{LinkRequest::Verb::probe, {}};
  auto answer = co_await ask(probe.text());
  if (answer || answer.error().from == Error::From::proxy)
    co_return error("{} is served by an adbproxy, and not by an adb server of your own; {}",
                    address_.text(), kByHand);
  if (answer.error().is_answer()) co_return Status{};
  std::vector<std::string> command = {"adb", "start-server"};
  Variables none;
  auto started = co_await run_program("command `adb start-server`", command, none, kDeviceTime);
  if (!started) co_return error("no adb server runs, and {}; {}", started.error().text, kByHand);
  auto version = co_await query("host:version");
  if (!version) co_return version.error().within("your adb server at " + address_.text());
  co_return Status{};
}

Task<Result<BufferedStream>> UserServer::ask(std::string request) const {
  // The server answers `connect` when it has a result, or after ten seconds.
  Deadline deadline = after(kDeviceTime);
  auto socket = co_await Socket::connect(address_, deadline);
  if (!socket) co_return socket.error();
  BufferedStream server(std::move(*socket));
  std::string bytes = frame(request);
  Status asked = co_await server.write(bytes, deadline);
  if (asked) asked = co_await read_status(server, deadline);
  if (!asked) co_return asked.error();
  co_return std::move(server);
}

Task<Result<std::string>> UserServer::query(std::string request) const {
  auto server = co_await ask(std::move(request));
  if (!server) co_return server.error();
  co_return co_await server->read_frame(after(kDeviceTime));
}

Task<Result<std::vector<DeviceInfo>>> UserServer::devices() const {
  auto list = co_await query("host:devices-l");
  if (!list) co_return list.error();
  co_return parse_device_list(*list);
}

// The server tells of a failure in an OKAY.
Task<Status> UserServer::connect(std::string serial) const {
  auto said = co_await query("host:connect:" + serial);
  if (said && (said->starts_with("connected to") || said->starts_with("already connected")))
    co_return Status{};
  co_return error("your adb server did not connect to {}: {}", serial,
                  said ? *said : said.error().text);
}

Task<> UserServer::disconnect(std::string serial) const {
  std::ignore = co_await query("host:disconnect:" + serial);
}

}  // namespace adbproxy
