// adbproxy, with no command: serves until it is told to stop.
#include <csignal>

#include "proxy/cli/commands.h"

namespace adbproxy {

Exit serve(Proxy& proxy) {
  Event signalled;
  int signals = 0;
  auto on_stop = [&] {
    signals++;
    signalled.notify();
  };
  SignalHandler hang_up(SIGHUP, [&] { proxy.reload(); });
  SignalHandler interrupt(SIGINT, on_stop);
  SignalHandler terminate(SIGTERM, on_stop);
  if (auto opened = proxy.open(); !opened) co_return opened.error();
  proxy.fleet().start();
  notify_systemd("READY=1");

  co_await signalled.wait();
  notify_systemd("STOPPING=1");
  Task<> stopping = proxy.stop();
  Task<bool> second_signal = until(signalled);
  if (signals == 1) co_await FirstOf(Deadline::never, stopping, second_signal);
  block_signals();
  co_return 0;
}

}  // namespace adbproxy
