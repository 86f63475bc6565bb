#include "proxy/cli/service.h"

#include <sys/socket.h>

#include <csignal>
#include <string>
#include <string_view>

#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/system.h"
#include "proxy/net/address.h"

namespace adbproxy {
namespace {

// Does nothing unless systemd asked for it.
void notify_systemd(std::string_view state) {
  std::string_view name = from_environment("NOTIFY_SOCKET");
  auto kind = consume(name, "@") ? SocketSpec::Kind::abstract : SocketSpec::Kind::file;
  auto address = Address::unix_socket({kind, std::string(name)});
  if (!address) return;
  Fd fd(socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  sendto(fd.get(), state.data(), state.size(), 0, &address->raw.any, address->size);
}

}  // namespace

Task<Result<int>> serve_until_stopped(Service service) {
  Event signalled;
  int signals = 0;  // two can come before we wake
  auto on_stop = [&] {
    signals++;
    signalled.notify();
  };
  SignalHandler hang_up(SIGHUP, service.reload);
  SignalHandler interrupt(SIGINT, on_stop);
  SignalHandler terminate(SIGTERM, on_stop);
  if (auto started = service.start(); !started) co_return started.error();
  notify_systemd("READY=1");

  co_await signalled.wait();
  notify_systemd("STOPPING=1");
  Task<> stopping = service.stop();
  Task<bool> second_signal = until(signalled);
  if (signals == 1) co_await FirstOf(Deadline::never, stopping, second_signal);
  // Our handlers are about to go, and a further signal would then spoil the exit status.
  sigset_t all;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, nullptr);
  co_return 0;
}

}  // namespace adbproxy
