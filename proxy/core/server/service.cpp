#include "proxy/core/server/service.h"

#include <linux/capability.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <string>
#include <string_view>

#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/address.h"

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

// The packaged unit lets us listen on a port below 1024. Clients' forwards and the programs that
// we start must not get one.
Status give_up_low_ports() {
  if (prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_IS_SET, CAP_NET_BIND_SERVICE, 0, 0) != 1) return {};
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> sets{};
  if (syscall(SYS_capget, &header, sets.data()) != 0) return system_error(errno);
  sets[0].effective &= ~CAP_TO_MASK(CAP_NET_BIND_SERVICE);
  sets[0].permitted &= ~CAP_TO_MASK(CAP_NET_BIND_SERVICE);
  return syscall(SYS_capset, &header, sets.data()) == 0 ? Status{} : system_error(errno);
}

Task<> drain(const Service& service, Event& done) {
  notify_systemd("STATUS=Waiting for running jobs to end");
  if (service.drain) co_await service.drain();
  done.notify();
}

Task<> stop_loop_after(Task<Result<int>>& command, Result<int>& outcome) {
  outcome = co_await command;
  uv_stop(loop());
}

}  // namespace

Result<int> run_loop(Task<Result<int>> command) {
  Result<int> outcome;
  Task<> stopping = stop_loop_after(command, outcome);
  uv_run(loop(), UV_RUN_DEFAULT);  // returns at once if the command is done already
  return outcome;
}

Task<Result<int>> serve_until_stopped(Service service) {
  Event signalled;
  int signals = 0;  // two can come before we wake
  bool is_stopping = false;
  auto on_stop = [&] {
    signals++;
    signalled.notify();
  };
  SignalHandler hang_up(SIGHUP, service.reload);
  SignalHandler interrupt(SIGINT, on_stop);
  SignalHandler terminate(SIGTERM, on_stop);
  Task<> draining;
  SignalHandler upgrade(SIGUSR1, [&] {
    if (draining.done() && !is_stopping) draining = drain(service, signalled);
  });
  if (auto started = service.start(); !started) co_return started.error();
  if (auto given = give_up_low_ports(); !given)
    log::warn("cannot give up the right to ports below 1024: {}", given.error().text);
  notify_systemd("READY=1");

  co_await signalled.wait();
  is_stopping = true;
  draining = {};
  notify_systemd("STOPPING=1");
  Task<> stopping = service.stop();
  Task<bool> second_signal = until(signalled);
  if (signals <= 1) co_await FirstOf(Deadline::never, stopping, second_signal);
  // Our handlers are about to go, and a further signal would then spoil the exit status.
  sigset_t all;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, nullptr);
  co_return 0;
}

}  // namespace adbproxy
