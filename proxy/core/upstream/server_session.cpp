#include "proxy/core/upstream/server_session.h"

#include <cstdint>
#include <filesystem>
#include <functional>
#include <string>
#include <utility>

#include "protocol/device_list.h"
#include "protocol/text.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/host.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/upstream/upstream.h"

namespace adbproxy {
namespace {

namespace fs = std::filesystem;

std::string proc_text(const fs::path& path) {
  auto text = read_file(path);
  return text ? *text : "";
}

bool is_server_on(const fs::path& process, uint16_t port) {
  std::error_code gone;
  if (proc_text(process / "comm") != "adb\n") return false;
  if (!fs::equivalent(process / "net/tcp", "/proc/self/net/tcp", gone)) return false;
  std::string command = proc_text(process / "cmdline");
  std::string_view spec = "5037";
  bool serves = false;
  for (std::string_view word : split(command, '\0')) {
    // A flag's value is in the same word or the next.
    if (spec.empty() || consume(word, "-L") || consume(word, "-P")) spec = word;
    serves = serves || word == "fork-server" || word == "nodaemon";
  }
  return serves && parse_number<uint16_t>(spec.substr(spec.rfind(':') + 1)) == port;
}

std::optional<size_t> soft_file_limit(const fs::path& process) {
  std::string limits = proc_text(process / "limits");
  for (std::string_view line : split(limits, '\n')) {
    if (consume(line, "Max open files")) return parse_number<size_t>(cut(trim(line), ' ').first);
  }
  return std::nullopt;
}

}  // namespace

Task<Result<UpstreamConnection>> ServerSession::connect() {
  Host& host = upstream_.host();
  if (Status found = co_await host.look_up(); !found)
    co_return upstream_.unreachable(found.error());
  std::function attempt = [this] { return upstream_.track_devices(); };
  auto tracker = co_await host.try_each_address(attempt);
  if (!tracker) co_return tracker.error();
  address_ = host.address();
  own_ip_ = tracker->peer().stream->socket()->local_address().ip();
  read_file_limit();
  co_return std::move(tracker);
}

// A server takes its devices with it.
void ServerSession::disconnect(Devices& devices, const Error& /*cause*/) { devices.update({}); }

Task<Status> ServerSession::ping() {
  auto version = co_await upstream_.query("host:version");
  co_return version || version.error().is_answer() ? Status{} : version.error();
}

void ServerSession::take_list(Devices& devices, std::string_view text) {
  devices.update(parse_device_list(text));
}

Task<Result<UpstreamConnection>> ServerSession::open() {
  constexpr bool kSpeaksAtOnce = true;
  const Host& host = upstream_.host();
  if (!host.current_ip())
    co_return upstream_.unreachable(error("{} is not resolved yet", host.spec().name));
  auto socket = Socket::dial(host.address(), kSpeaksAtOnce);
  if (!socket) co_return upstream_.unreachable(socket.error());
  co_return UpstreamConnection(BufferedStream(std::move(*socket)), upstream_,
                               UpstreamConnection::Pace::one_at_a_time);
}

Error ServerSession::loss() const {
  return error("the lab's adb server stopped").as(Error::Kind::server_lost);
}

// The server does not tell, and the sockets of another user's process are hidden from us. So it is
// recognised by its name, its network and its command line.
void ServerSession::read_file_limit() {
  file_limit_.reset();
  if (!address_.is_tcp() || !is_on_this_host()) return;
  std::error_code failure;
  for (fs::directory_iterator entry("/proc", failure), end; entry != end && !file_limit_;
       entry.increment(failure)) {
    if (is_server_on(entry->path(), address_.port())) file_limit_ = soft_file_limit(entry->path());
  }
}

}  // namespace adbproxy
