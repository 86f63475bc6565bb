#include "proxy/job/command.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <csignal>
#include <cstring>

#include "protocol/text.h"
#include "proxy/loop/system.h"

namespace adbproxy {

void JobCommand::prepare_process() {
  inherited_on_sigpipe_ = std::signal(SIGPIPE, SIG_IGN);
  getrlimit(RLIMIT_NOFILE, &inherited_files_);
  for (int fd = 0; fd <= 2; fd++) {
    if (fcntl(fd, F_GETFD) < 0) open("/dev/null", O_RDWR);
  }
  // The kernel drops the signals for which a container's first process has no handler.
  for (int number : kCancels) {
    if (getpid() == 1 && std::signal(number, [](int got) { _exit(128 + got); }) == SIG_IGN)
      std::signal(number, SIG_IGN);
  }
}

int JobCommand::die_of(int signal) {
  rlimit no_core{};
  setrlimit(RLIMIT_CORE, &no_core);
  std::signal(signal, SIG_DFL);
  raise(signal);
  return 128 + signal;
}

JobCommand::JobCommand(std::vector<std::string> command, const Variables& variables)
    : on_child_(SIGCHLD, [this] { reap(); }),
      mark_(fmt::format("{}={}", kLeaseVariable, variables.at(kLeaseVariable)) + '\0') {
  // After `helper & exec adbproxy run` we have a child already, and PID 1 gets everyone's
  // orphans.
  reap();
  siginfo_t child{};
  has_strangers_ = getpid() == 1 || waitid(P_ALL, 0, &child, WEXITED | WNOHANG | WNOWAIT) == 0;
  std::vector<std::string> environment = environment_with(variables);
  auto argv = c_strings(command);
  auto envp = c_strings(environment);
  std::string complaint = fmt::format("adbproxy: cannot run {}: ", printable(command.front()));
  sigset_t all;
  sigset_t usual;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, &usual);
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  pid_ = fork();
  if (pid_ == 0) {
    prctl(PR_SET_PDEATHSIG, SIGTERM);  // its devices go with us
    std::signal(SIGPIPE, inherited_on_sigpipe_);
    setrlimit(RLIMIT_NOFILE, &inherited_files_);
    sigprocmask(SIG_SETMASK, &usual, nullptr);
    execvpe(argv[0], argv.data(), envp.data());
  }
  if (pid_ <= 0) {
    status_ = errno == ENOENT ? 127 : 126;
    dprintf(STDERR_FILENO, "%s%s\n", complaint.c_str(), std::strerror(errno));
    if (pid_ == 0) _exit(*status_);
  }
  running_job_ = pid_;
  struct sigaction passing {};
  passing.sa_sigaction = pass_signal;
  passing.sa_flags = SA_SIGINFO | SA_RESTART;
  for (int number : kCancels) sigaction(number, &passing, nullptr);
  for (int number : {SIGUSR1, SIGUSR2}) sigaction(number, &passing, nullptr);
  std::signal(SIGTTOU, SIG_IGN);  // a shell takes the terminal, and we may still have to speak
  sigprocmask(SIG_SETMASK, &usual, nullptr);
}

Task<int> JobCommand::wait() {
  while (!status_) co_await exited_.wait();
  co_return *status_;
}

bool JobCommand::is_cancelled() {
  return last_cancel_ms_ != 0 && now_ms() < last_cancel_ms_ + kEndTime.count();
}

Task<> JobCommand::wait_for_clean_up() const {
  // A daemon has left our session, got no signal, and is not ending.
  auto is_ending = [](pid_t pid) { return getsid(pid) == getsid(0); };
  uint64_t cancel = last_cancel_ms_;
  // timeout(1) and a closing terminal signal twice in a row, which is still one cancel.
  while (cancel != 0 && last_cancel_ms_ < cancel + 1000 &&
         !passed(Deadline{cancel + kEndTime.count()}) &&
         std::ranges::any_of(processes(), is_ending))
    co_await sleep_for(50ms);
}

Task<> JobCommand::end(int signal) const {
  for (int number : {signal, SIGKILL}) {
    for (pid_t pid : processes()) kill(pid, number);
    for (Deadline deadline = after(kEndTime); !processes().empty() && !passed(deadline);)
      co_await sleep_for(50ms);
  }
}

// The terminal's signals reach the whole group, and must not come twice. Its hang-up reaches only
// the session's leader, which we may be.
void JobCommand::pass_signal(int number, siginfo_t* info, void* /*context*/) {
  int saved = errno;
  if (running_job_ > 0 && (info->si_code != SI_KERNEL || number == SIGHUP))
    kill(running_job_, number);
  if (number != SIGUSR1 && number != SIGUSR2) last_cancel_ms_ = uv_hrtime() / 1'000'000;
  errno = saved;
}

// Nothing else waits for a child of ours, since `run` takes no hook.
void JobCommand::reap() {
  int status = 0;
  for (pid_t pid = 0; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
    if (pid != pid_) continue;
    running_job_ = 0;
    status_ = WIFSIGNALED(status) ? -WTERMSIG(status) : WEXITSTATUS(status);
    exited_.notify();
  }
}

// The command and all that it started, as far as they are alive.
// We adopt its orphans, so all of them are below us. Where a child of ours may be a stranger or a
// stranger's orphan, only its environment can tell.
std::vector<pid_t> JobCommand::processes() const {
  auto tree = process_tree();
  std::vector<pid_t> found;
  while (auto child = tree.extract(getpid())) {
    auto environment = read_file(fmt::format("/proc/{}/environ", child.mapped()));
    if (!has_strangers_ || child.mapped() == pid_ || (environment && contains(*environment, mark_)))
      found.push_back(child.mapped());
  }
  for (size_t i = 0; i < found.size(); i++) {
    while (auto child = tree.extract(found[i])) found.push_back(child.mapped());
  }
  return found;
}

}  // namespace adbproxy
