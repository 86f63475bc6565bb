// Reads the command line, performs it, and gives the exit status.
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "protocol/version.h"
#include "proxy/core/loop/child.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/lab/cli/options.h"
#include "proxy/lab/cli/proxy.h"
#include "proxy/lab/job/command.h"

namespace adbproxy {
namespace {

int run(const std::vector<std::string_view>& arguments) {
  JobCommand::prepare_process();  // for every action: it also ignores SIGPIPE
  auto options = parse_options(arguments);
  if (!options) {
    std::string_view first = arguments.empty() ? "" : arguments.front();
    log::say("{} (see adbproxy {}--help)", options.error().text,
             action_named(first) != kServe ? std::string(first) + ' ' : "");
    return 2;
  }
  if (options->help) return std::fputs(usage(options->action).c_str(), stdout) < 0 ? 1 : 0;
  if (options->version) return std::printf("adbproxy %s\n", kProgramVersion.data()) < 0 ? 1 : 0;
  log::set_level(options->log_level);
  if (options->action != kServe && options->log_level != log::Level::detail)
    log::speak_as_command();
  for (const Error& warning : options->warnings) log::warn("{}", warning.text);
  Result<int> status = perform(*options);
  if (!status) log::say("{}", status.error().text);
  close_loop();
  log::flush();
  if (status && *status < 0) return JobCommand::die_of(-*status);
  return status ? *status : 1;
}

}  // namespace
}  // namespace adbproxy

int main(int argc, char** argv) {
  if (argc > 2 && argv[0] == adbproxy::kGuardName) return adbproxy::guard_program(argv);
  return adbproxy::run({argv + 1, argv + argc});
}
