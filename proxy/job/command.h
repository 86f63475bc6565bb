// The user's command. It shares our terminal and process group, as it would under env(1).
#pragma once

#include <sys/resource.h>

#include <array>
#include <atomic>
#include <csignal>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "proxy/loop/child.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/task.h"

namespace adbproxy {

// Names the job's devices to its command.
constexpr const char* kLeaseVariable = "ADBPROXY_LEASE";

// There is one at most, since its signal handler can only see what is static.
class JobCommand {
 public:
  // Ignores SIGPIPE, makes sure that no socket can become a standard stream, and lets signals end
  // us even as PID 1. It notes what we were started with, which a JobCommand gets back, so it comes
  // first of all.
  static void prepare_process();

  // Ends us as a signal ended the command. It leaves no core, which would be ours and not the
  // command's. Gives a shell's status if we live.
  static int die_of(int signal);

  // `variables` must have kLeaseVariable.
  // libuv would reset the signals that we inherited as ignored, and knows no PDEATHSIG, so this
  // forks.
  JobCommand(std::vector<std::string> command, const Variables& variables);

  // Gives its exit status, or the negative of the signal that ended it.
  Task<int> wait();

  // Whether a signal has just asked us to end.
  static bool is_cancelled();

  // After a cancel, a wrapper script dies before its children have cleaned up. This waits for them,
  // until ten seconds after the signal, or until a further one.
  Task<> wait_for_clean_up() const;

  // Sends `signal` to it and all that it started, and after a while SIGKILL.
  Task<> end(int signal) const;

 private:
  static constexpr Duration kEndTime = 10s;
  static constexpr std::array kCancels = {SIGHUP, SIGINT, SIGQUIT, SIGTERM};

  static inline sighandler_t inherited_on_sigpipe_;
  static inline rlimit inherited_files_;
  static inline volatile sig_atomic_t running_job_ = 0;
  static inline std::atomic<uint64_t> last_cancel_ms_ = 0;

  static void pass_signal(int number, siginfo_t* info, void* /*context*/);
  void reap();
  std::vector<pid_t> processes() const;

  SignalHandler on_child_;
  std::string mark_;            // in its processes' environment
  bool has_strangers_ = false;  // whether we may have children that are not its own
  pid_t pid_ = -1;
  std::optional<int> status_;
  Event exited_;
};

}  // namespace adbproxy
