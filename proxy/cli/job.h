// The user's command. It shares our terminal and process group, as it would under env(1).
#pragma once

#include "proxy/loop/child.h"

namespace adbproxy {

// Names the job's devices to its command.
constexpr const char* kLeaseVariable = "ADBPROXY_LEASE";

// Ignores SIGPIPE, makes sure that no socket can become a standard stream, and lets signals end us
// even as PID 1. It notes what we were started with, which a Job gets back, so it comes first of
// all.
void prepare_process();

// Ends us as a signal ended the command. It leaves no core, which would be ours and not the
// command's. Gives a shell's status if we live.
int die_of(int signal);

class Job {
 public:
  // `variables` must have kLeaseVariable.
  Job(std::vector<std::string> command, const Variables& variables);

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
  void reap();
  // The command and all that it started, as far as they are alive.
  std::vector<pid_t> processes() const;

  SignalHandler on_child_;
  std::string mark_;            // in its processes' environment
  bool has_strangers_ = false;  // whether we may have children that are not its own
  pid_t pid_ = -1;
  std::optional<int> status_;
  Event exited_;
};

}  // namespace adbproxy
