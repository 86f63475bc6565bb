// The user's command. It shares our terminal and process group, as it would under env(1).
#pragma once

#include "proxy/loop/child.h"

namespace adbproxy {

// Ignores SIGPIPE, and makes sure that no socket can become a standard stream. It notes what we
// were started with, which a Job gets back, so it comes first of all.
void prepare_process();

class Job {
 public:
  Job(std::vector<std::string> command, const Variables& variables);
  Job(const Job&) = delete;

  // Gives its exit status, or the negative of the signal that ended it.
  Task<int> wait();
  // Sends `signal` to it and all that it started, and after a while SIGKILL.
  static Task<> end(int signal);

 private:
  void reap();

  SignalHandler on_child_;
  pid_t pid_ = -1;
  std::optional<int> status_;
  Event exited_;
};

}  // namespace adbproxy
