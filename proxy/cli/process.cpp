#include "proxy/cli/process.h"

#include <fcntl.h>
#include <sys/resource.h>

#include <algorithm>
#include <csignal>

#include "protocol/text.h"
#include "proxy/loop/log.h"
#include "proxy/loop/system.h"
#include "proxy/net/address.h"

namespace adbproxy {
namespace {

sighandler_t inherited_on_sigpipe;
rlimit inherited_files;

}  // namespace

void restore_process() {
  std::signal(SIGPIPE, inherited_on_sigpipe);
  setrlimit(RLIMIT_NOFILE, &inherited_files);
}

int die_of(int signal) {
  rlimit no_core{};
  setrlimit(RLIMIT_CORE, &no_core);
  std::signal(signal, SIG_DFL);
  raise(signal);
  return 128 + signal;
}

void prepare_process() {
  inherited_on_sigpipe = std::signal(SIGPIPE, SIG_IGN);
  getrlimit(RLIMIT_NOFILE, &inherited_files);
  for (int fd = 0; fd <= 2; fd++) {
    if (fcntl(fd, F_GETFD) < 0) open("/dev/null", O_RDWR);
  }
}

void block_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  for (int number : {SIGHUP, SIGINT, SIGTERM}) sigaddset(&signals, number);
  sigprocmask(SIG_BLOCK, &signals, nullptr);
}

Limits derive_limits(std::optional<size_t> max_connections) {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
  getrlimit(RLIMIT_NOFILE, &limit);
  size_t files = std::clamp<rlim_t>(limit.rlim_cur, 64, 1 << 17);

  // Each of these can take two descriptors. The spare ones are for listeners and our own requests.
  Limits limits{0, files / 16, std::min<size_t>(files / 64, 64),
                std::clamp<size_t>(files / 64, 4, 256)};
  size_t spare = files / 32 + 40;
  size_t room = (files - spare) / 2 - limits.rules - limits.pipes;
  limits.connections = max_connections.value_or(room);
  if (limits.connections > room && limits.connections > limit.rlim_cur * 2 / 5) {
    log::warn("the file limit of {} is too low for --max-connections {}", limit.rlim_cur,
              limits.connections);
  }
  return limits;
}

void notify_systemd(std::string_view state) {
  const char* variable = std::getenv("NOTIFY_SOCKET");
  std::string_view name = variable == nullptr ? "" : variable;
  auto kind = consume(name, "@") ? SocketSpec::Kind::abstract : SocketSpec::Kind::file;
  auto address = Address::unix_socket({kind, std::string(name)});
  if (!address) return;
  Fd fd(socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  sendto(fd.get(), state.data(), state.size(), 0, address->raw(), address->size());
}

}  // namespace adbproxy
