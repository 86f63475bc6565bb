// Reads the command line, and runs the loop until the command is done.
#include <sys/resource.h>

#include <csignal>

#include "protocol/version.h"
#include "proxy/cli/job.h"
#include "proxy/cli/run.h"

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

// With no command: serves until a signal. A second one cuts the grace time short.
Exit serve(Proxy& proxy) {
  Event signalled;
  int signals = 0;  // two can come before we wake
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
  // Our handlers are about to go, and a further signal would then spoil the exit status.
  sigset_t all;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, nullptr);
  co_return 0;
}

// adbproxy devices: every lab's devices, holders and queue.
Exit show_devices(Proxy& proxy, const Options& options) {
  Fleet& fleet = proxy.fleet();
  log::mute_warnings();
  fleet.start();
  for (Deadline deadline = after(5s); !fleet.all_tried() && !passed(deadline);)
    co_await fleet.changed.wait(deadline);
  Survey survey = co_await take_survey(fleet, nullptr, proxy.properties(), kServerTime);
  for (const Upstream& upstream : fleet.upstreams()) {
    if (upstream.outage()) log::say("{} is down: {}", upstream.name(), upstream.outage()->text);
  }
  if (fleet.outage() && fleet.first().name() == kThisHost)
    log::say("for a lab on another host, name it with --lab, or in ADBPROXY_LABS");
  if (fleet.outage()) co_return 1;
  std::string text = options.json ? devices_json(survey, fleet) : devices_text(survey);
  if (std::fputs(text.c_str(), stdout) < 0 || std::fflush(stdout) != 0)
    co_return system_error(errno);
  co_return 0;
}

// Leaves no core, which would be ours and not the command's. Gives a shell's status if we live.
int die_of(int signal) {
  rlimit no_core{};
  setrlimit(RLIMIT_CORE, &no_core);
  std::signal(signal, SIG_DFL);
  raise(signal);
  return 128 + signal;
}

Task<> stop_loop_after(Exit& command, Result<int>& outcome) {
  outcome = co_await command;
  uv_stop(loop());
}

Result<int> perform(Options& options) {
  if (Status prepared = prepare_tls(options); !prepared) return prepared.error();
  Proxy proxy(options);
  Exit command = options.action == Options::Action::run       ? run_job(proxy, options)
                 : options.action == Options::Action::devices ? show_devices(proxy, options)
                                                              : serve(proxy);
  Result<int> outcome;
  Task<> watching = stop_loop_after(command, outcome);
  uv_run(loop(), UV_RUN_DEFAULT);  // returns at once if the command is done already
  return outcome;
}

int run(const std::vector<std::string_view>& arguments) {
  prepare_process();
  auto options = parse_options(arguments);
  if (!options) {
    std::string_view first = arguments.empty() ? "" : arguments.front();
    log::say("{} (see adbproxy {}--help)", options.error().text,
             list_has("run,devices", first) ? std::string(first) + ' ' : "");
    return 2;
  }
  if (options->help) return std::fputs(usage(options->action).c_str(), stdout) < 0 ? 1 : 0;
  if (options->version) return std::printf("adbproxy %s\n", kProgramVersion.data()) < 0 ? 1 : 0;
  log::set_level(options->log_level);
  if (options->action != Options::Action::serve && options->log_level != log::Level::detail)
    log::speak_as_command();
  for (const Error& warning : options->warnings) log::warn("{}", warning.text);
  Result<int> status = perform(*options);
  if (!status) log::say("{}", status.error().text);
  poller::close();
  uv_run(loop(), UV_RUN_DEFAULT);  // frees the handles that were closed
  uv_loop_close(loop());
  log::flush();
  if (status && *status < 0) return die_of(-*status);
  return status ? *status : 1;
}

}  // namespace
}  // namespace adbproxy

int main(int argc, char** argv) {
  if (argc > 2 && argv[0] == adbproxy::kGuardName) return adbproxy::guard_program(argv);
  return adbproxy::run({argv + 1, argv + argc});
}
