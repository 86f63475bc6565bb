// The user's command. It shares our terminal and process group, as it would under env(1).
#pragma once

#include <sys/resource.h>

#include <array>
#include <csignal>
#include <cstdint>
#include <list>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "proxy/core/loop/child.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/lab/job/guard.h"

namespace adbproxy {

// Names the job's devices to its command.
constexpr const char* kLeaseVariable = "ADBPROXY_LEASE";

// There is one at a time, since it takes over our signals and reaps all our children.
class JobCommand {
 public:
  // Ignores SIGPIPE, makes sure that no socket can become a standard stream, and lets signals end
  // us even as PID 1. It notes what we were started with, which a JobCommand gets back, so it comes
  // first of all.
  static void prepare_process();

  // Ends us as a signal ended the command. It leaves no core, which would be ours and not the
  // command's. Gives a shell's status if we live.
  static int die_of(int signal);

  // Its connections to port 5037 go to `port`.
  JobCommand(std::vector<std::string> command, const Variables& variables, uint16_t port);
  // Signals act on us again as they did before.
  ~JobCommand();

  // Gives its exit status, or the negative of the signal that ended it.
  Task<int> wait();

  // Whether a signal has just asked us to end.
  bool is_cancelled() const;
  // Whether one ever has.
  bool was_cancelled() const { return last_cancel_ms_ != 0; }
  // Returns at once if is_cancelled(), and otherwise at the next such signal.
  Task<> wait_for_cancel();

  // After a cancel, a wrapper script dies before its children have cleaned up. This waits for them,
  // until ten seconds after the signal, or until a further one.
  Task<> wait_for_clean_up();

  // Sends `signal` to it and all that it started, and after a while SIGKILL.
  Task<> end(int signal);

 private:
  static constexpr Duration kEndTime = 10s;
  static constexpr std::array kCancels = {SIGHUP, SIGINT, SIGQUIT, SIGTERM};

  static inline sighandler_t inherited_on_sigpipe_;
  static inline rlimit inherited_files_;

  void take_signal(int number);
  void reap();
  std::vector<pid_t> processes() const;

  SignalHandler on_child_;
  std::optional<JobGuard> guard_;
  bool has_guard_ended_ = false;
  std::optional<int> status_;
  std::list<SignalHandler> handlers_;
  std::map<int, sighandler_t> handlers_before_;
  uint64_t last_cancel_ms_ = 0;
  Event changed_;  // a process of the job has ended, or a cancel has come
};

}  // namespace adbproxy
