// Reads the command line, and runs the loop until the command is done.
#include "protocol/version.h"
#include "proxy/cli/commands.h"
#include "proxy/cli/flags.h"

namespace adbproxy {
namespace {

Task<> stop_loop_after(Exit& command, Result<int>& outcome) {
  outcome = co_await command;
  uv_stop(loop());
}

Result<int> perform(Options& options) {
  auto identity = Proxy::prepare_tls(options);
  if (!identity) return identity.error();
  Proxy proxy(options, *identity);
  Exit command = options.action == Options::Action::run       ? run_job(proxy, options)
                 : options.action == Options::Action::devices ? show_devices(proxy, options)
                                                              : serve(proxy);
  if (command.done()) return command.result();
  Result<int> outcome;
  Task<> watching = stop_loop_after(command, outcome);
  uv_run(loop(), UV_RUN_DEFAULT);
  return outcome;
}

int run(const std::vector<std::string_view>& arguments) {
  prepare_process();
  auto options = parse_options(arguments);
  if (!options) {
    log::say("{} (see adbproxy --help)", options.error().text);
    return 2;
  }
  if (options->help || options->version) {
    std::string text = options->help ? usage() : fmt::format("adbproxy {}\n", kProgramVersion);
    return std::fputs(text.c_str(), stdout) < 0 ? 1 : 0;
  }
  log::set_level(options->log_level);
  for (const std::string& warning : options->warnings) log::warn("{}", warning);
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

int main(int argc, char** argv) { return adbproxy::run({argv + 1, argv + argc}); }
