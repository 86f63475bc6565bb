#include "proxy/lab/job/command.h"

#include <fcntl.h>
#include <sys/wait.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "protocol/text.h"
#include "proxy/core/loop/system.h"
#include "proxy/lab/job/redirect.h"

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

JobCommand::JobCommand(std::vector<std::string> command, const Variables& variables, uint16_t port)
    : on_child_(SIGCHLD, [this] { reap(); }) {
  std::vector<std::string> environment = environment_with(variables);
  auto argv = c_strings(command);
  auto envp = c_strings(environment);
  std::string complaint = fmt::format("adbproxy: cannot run {}: ", printable(command.front()));
  sigset_t all;
  sigset_t usual;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, &usual);
  auto complain = [&] {
    int code = errno;
    dprintf(STDERR_FILENO, "%s%s\n", complaint.c_str(), std::strerror(code));
    return code == ENOENT ? 127 : 126;
  };
  guard_.emplace(port, [&] {
    if (port != kAdbPort && !is_redirected_to(port)) {
      dprintf(STDERR_FILENO, "%sits port 5037 could not be redirected\n", complaint.c_str());
      return 126;
    }
    std::signal(SIGPIPE, inherited_on_sigpipe_);
    setrlimit(RLIMIT_NOFILE, &inherited_files_);
    sigprocmask(SIG_SETMASK, &usual, nullptr);
    execvpe(argv[0], argv.data(), envp.data());
    return complain();
  });
  if (guard_->pid() < 0) status_ = complain();
  for (int number : kCancels) take_signal(number);
  for (int number : {SIGUSR1, SIGUSR2}) take_signal(number);
  // A shell takes the terminal, and we may still have to speak.
  handlers_before_[SIGTTOU] = std::signal(SIGTTOU, SIG_IGN);
  sigprocmask(SIG_SETMASK, &usual, nullptr);
}

JobCommand::~JobCommand() {
  handlers_.clear();
  for (auto [number, handler] : handlers_before_) std::signal(number, handler);
}

void JobCommand::take_signal(int number) {
  handlers_before_[number] = std::signal(number, SIG_DFL);
  handlers_.emplace_back(number, [this, number] {
    if (!status_) guard_->pass_on(number);
    // Under nohup(1), a SIGHUP is no cancel.
    if (std::ranges::count(kCancels, number) == 0 || handlers_before_[number] == SIG_IGN) return;
    last_cancel_ms_ = now_ms();
    changed_.notify();
  });
}

Task<int> JobCommand::wait() {
  while (!status_) co_await changed_.wait();
  co_return *status_;
}

bool JobCommand::is_cancelled() const {
  return was_cancelled() && now_ms() < last_cancel_ms_ + kEndTime.count();
}

Task<> JobCommand::wait_for_cancel() {
  while (!is_cancelled()) co_await changed_.wait();
}

// The guard adopts orphans, so it tells us when the last of the processes ends.
Task<> JobCommand::wait_for_clean_up() {
  // A daemon has left our session, got no signal, and is not ending.
  auto is_ending = [](pid_t pid) { return getsid(pid) == getsid(0); };
  uint64_t cancel = last_cancel_ms_;
  Deadline deadline{cancel + kEndTime.count()};
  // timeout(1) and a closing terminal signal twice in a row, which is still one cancel.
  while (cancel != 0 && last_cancel_ms_ < cancel + 1000 && !passed(deadline) &&
         std::ranges::any_of(processes(), is_ending))
    co_await changed_.wait(deadline);
}

Task<> JobCommand::end(int signal) {
  for (int number : {signal, SIGKILL}) {
    for (pid_t pid : processes()) kill(pid, number);
    for (Deadline deadline = after(kEndTime); !processes().empty() && !passed(deadline);)
      co_await changed_.wait(deadline);
  }
}

// Nothing else waits for a child of ours, since `run` takes no hook. As PID 1 we get strangers too.
void JobCommand::reap() {
  std::optional<int> of_guard;
  int status = 0;
  for (pid_t pid = 0; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
    if (pid == guard_->pid()) of_guard = status;
  }
  has_guard_ended_ = has_guard_ended_ || of_guard;
  std::optional<int> ended = guard_->take_status();
  if (!ended) ended = of_guard;  // it was killed, and the command goes with it
  if (ended && !status_) status_ = WIFSIGNALED(*ended) ? -WTERMSIG(*ended) : WEXITSTATUS(*ended);
  changed_.notify();
}

// The command and all that it started, as far as they are alive. All of them are below the guard.
std::vector<pid_t> JobCommand::processes() const {
  if (has_guard_ended_) return {};
  auto tree = process_tree();
  std::vector<pid_t> found;
  while (auto child = tree.extract(guard_->pid())) found.push_back(child.mapped());
  for (size_t i = 0; i < found.size(); i++) {
    while (auto child = tree.extract(found[i])) found.push_back(child.mapped());
  }
  return found;
}

}  // namespace adbproxy
